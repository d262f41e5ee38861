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


def checked(camera: Camera, observations: Observations) -> tuple[Observations, dict[str, str]]:
    """The views that the camera can be scored on, and why not on the others."""
    camera.require_single("evaluate")
    observations, _, skipped = usable(observations)
    if observations.image_size != camera.image_size:
        raise CalibrationError(
            f"The camera is for images of {camera.image_size}, but these are {observations.image_size}."
        )
    if camera.distortion.focus_coefficient and observations.focus is None:
        raise CalibrationError("These views have no focus distances. Add them, or evaluate camera.at_focus(distance).")
    return observations, skipped


def held(result: Calibration | Camera, views: Views) -> tuple[Problem, dict[str, float]]:
    """A problem in which only the poses move, and its values."""
    if isinstance(result, Camera):
        return Problem.of(copy.deepcopy(result.with_values({})).to(views.u), views), result.values()
    camera, shape = copy.deepcopy(result.camera.with_values({})).to(views.u), result.target_shape
    problem = Problem.of(camera, views, shape=() if shape is None else shape.stages(), pupil=result.pupil is not None)
    return problem, result.parameters() | ({} if shape is None else shape.values())


@torch.no_grad()
def evaluate(result: Calibration | Camera, observations: Observations) -> Tensor:
    """``tl.evaluate`` for one camera."""
    camera, shape = (result, None) if isinstance(result, Camera) else (result.camera, result.target_shape)
    observations, skipped = checked(camera, observations)
    for notice in skip_notices(skipped):
        warnings.warn(notice, CalibrationWarning, stacklevel=5)
    views = Views.of(observations)
    problem, values = held(result, views)
    shared = problem.layout.vector(values, views.u)
    if isinstance(result, Calibration) and shape is not None and not observations.origin_known.all():
        target = result.observations[result.observations.origin_known].to(views.u.device)
        problem = problem.but(views=Views.of(origins.placed(observations, problem, shared, target)))
    return pose_errors(problem, shared, observations.seen)


def pose_errors(problem: Problem, shared: Tensor, seen: Tensor) -> Tensor:
    """The errors of the points ``seen``, under the best poses for the shared values."""
    everything = problem.but(views=problem.views.weighted(seen[None].double()))
    return everything.errors(best_poses(problem, shared))[0][seen]
