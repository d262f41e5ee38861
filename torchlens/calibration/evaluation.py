"""Scoring a camera on views that it was not fitted to."""

import copy
import warnings

import torch
from torch import Tensor

from torchlens.calibration import origins
from torchlens.calibration.result import Calibration
from torchlens.calibration.screening import skip_notices, usable
from torchlens.calibration.start import best_poses
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError, CalibrationWarning
from torchlens.geometry.camera import Camera
from torchlens.solver import Problem, Views


@torch.no_grad()
def evaluate(result: Calibration | Camera, observations: Observations) -> Tensor:
    """Each seen point's error in pixels, view after view, with only the poses refitted.

    No point is rejected, and a fitted target shape and pupil are applied. A view that cannot fix a pose is left
    out with a warning.
    """
    camera, shape = (result, None) if isinstance(result, Camera) else (result.camera, result.target_shape)
    camera.require_single("evaluate")
    observations, views, skipped = usable(observations)
    if observations.image_size != camera.image_size:
        raise CalibrationError(
            f"The camera is for images of {camera.image_size}, but these are {observations.image_size}."
        )
    if camera.distortion.focus_coefficient and observations.focus is None:
        raise CalibrationError("These views have no focus distances. Add them, or evaluate camera.at_focus(distance).")
    for notice in skip_notices(skipped):
        warnings.warn(notice, CalibrationWarning, stacklevel=3)
    camera = copy.deepcopy(camera.with_values({})).to(views.u)
    pupil = None if isinstance(result, Camera) else result.pupil
    problem = Problem.of(camera, views, shape=() if shape is None else shape.stages(), pupil=pupil is not None)
    values = camera.values() if isinstance(result, Camera) else result.parameters()
    if shape is not None:
        values |= shape.values()
    shared = problem.layout.vector(values, views.u)
    if isinstance(result, Calibration) and shape is not None and not observations.origin_known.all():
        target = result.observations[result.observations.origin_known].to(views.u.device)
        problem = problem.but(views=Views.of(origins.placed(observations, problem, shared, target)))
    return pose_errors(problem, shared, observations.seen)


def pose_errors(problem: Problem, shared: Tensor, seen: Tensor) -> Tensor:
    """The errors of the points ``seen``, under the best poses for the shared values."""
    everything = problem.but(views=problem.views.weighted(seen[None].double()))
    return everything.errors(best_poses(problem, shared))[0][seen]
