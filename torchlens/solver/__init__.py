"""Least squares over a chain of stages. It knows nothing of model choice, outliers or messages.

    target point --shape--> --view pose--> --rig pose--> --pupil--> --camera--> pixel

A :class:`Problem` is the chain, the views and the names that may move. A :class:`State` holds the values. A
:class:`RigProblem` joins the problems of several cameras.
"""

from torchlens.solver.elimination import eliminate
from torchlens.solver.implicit import differentiable_state
from torchlens.solver.layout import Layout
from torchlens.solver.levenberg import INITIAL_DAMPING, MAX_ITERATIONS, ROUGH, TOLERANCE, Fit, LevenbergMarquardt, solve
from torchlens.solver.problem import Problem
from torchlens.solver.rig import MOUNT, RigProblem
from torchlens.solver.stage import Stage
from torchlens.solver.stages.camera import CameraStage
from torchlens.solver.stages.offsets import Offsets, distinct, lookup
from torchlens.solver.stages.pose import ViewPose
from torchlens.solver.stages.pupil import PupilStage
from torchlens.solver.stages.shape import Shape
from torchlens.solver.step import moved, propose
from torchlens.solver.variances import Spread, covariance, spread
from torchlens.solver.views import FLAT, State, Views

__all__ = [
    "FLAT",
    "INITIAL_DAMPING",
    "MAX_ITERATIONS",
    "MOUNT",
    "ROUGH",
    "TOLERANCE",
    "CameraStage",
    "Fit",
    "Layout",
    "LevenbergMarquardt",
    "Offsets",
    "Problem",
    "PupilStage",
    "RigProblem",
    "Shape",
    "Spread",
    "Stage",
    "State",
    "ViewPose",
    "Views",
    "covariance",
    "differentiable_state",
    "distinct",
    "eliminate",
    "lookup",
    "moved",
    "propose",
    "solve",
    "spread",
]
