"""The best central camera for a finite distance, from the camera for infinity and a moving entrance pupil."""

import math

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.geometry.camera import INTRINSICS, Camera
from torchlens.geometry.pupil import Pupil
from torchlens.solver import Problem, State, Views, solve

_GRID = (61, 45)
# The weight of pixels that are further off the axis than any observed point, where the camera is extrapolated.
_UNOBSERVED_WEIGHT = 0.02


@torch.no_grad()
def camera_at(camera: Camera, pupil: Pupil | None, distance: float, seen: Tensor) -> Camera:
    """Fit the same model to the pixels of points on a sphere about the camera. ``seen`` are the observed pixels."""
    if isinstance(distance, bool) or not hasattr(distance, "__float__") or not distance > 0:
        raise CalibrationError(f"distance must be positive, in the target's unit, or inf; not {distance!r}.")
    if pupil is None or distance == math.inf:
        return camera.with_values({})
    pixels = camera.pixel_grid(*_GRID).flatten(0, 1)
    rays, valid = camera.unproject(pixels)
    pixels = pixels[valid]
    rays = rays[valid]
    observed = rays[:, 2] >= camera.unproject(seen)[0][:, 2].min()
    shift = pupil.along(rays)
    if distance < 4 * (largest := shift[observed].abs().max()):
        raise CalibrationError(f"The entrance pupil moves by {largest:.2g}, so no central camera fits at {distance:g}.")
    shift = shift.clamp(-distance / 2, distance / 2)
    length = (distance**2 - shift.square() * (1 - rays[:, 2].square())).sqrt() - shift * rays[:, 2]
    directions = (rays * length[:, None] + torch.nn.functional.pad(shift[:, None], (2, 0))) / distance

    lens = camera.distortion
    free: list[tuple[str, ...]] = [] if lens.free_form else [("fx", "fy")]
    free += [(name,) for name in camera.names if name not in (*INTRINSICS, lens.focus_coefficient)]
    views = Views.from_rays(directions, pixels, torch.where(observed, 1.0, _UNOBSERVED_WEIGHT).to(rays))
    problem = Problem.for_camera(camera, views.at_focus_of(camera), free).replace(move_poses=False)
    return problem.camera_at(solve(problem, State.identity(camera.vector()[None]), 1e-8, 50).state.shared[0])
