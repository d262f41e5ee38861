"""The central camera for near scenes, from the one for far scenes and a moving pupil."""

import math

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.geometry.camera import INTRINSICS, Camera
from torchlens.geometry.pupil import Pupil
from torchlens.solver import Problem, State, Views, solve

GRID = (61, 45)
# The weight of pixels further off the axis than any point was, where the camera is only a guess.
BEYOND = 0.02


@torch.no_grad()
def camera_at(camera: Camera, pupil: Pupil | None, distance: float, seen: Tensor) -> Camera:
    """The same model, fitted to the pixels of points on a sphere about the camera. ``seen`` are observed pixels."""
    if isinstance(distance, bool) or not hasattr(distance, "__float__") or not distance > 0:
        raise CalibrationError(f"distance must be positive, in the target's unit, or inf; not {distance!r}.")
    if pupil is None or distance == math.inf:
        return camera.with_values({})
    pixels = camera.pixel_grid(*GRID).flatten(0, 1)
    rays, valid = camera.unproject(pixels)
    pixels, rays = pixels[valid], rays[valid]
    observed = rays[:, 2] >= camera.unproject(seen)[0][:, 2].min()
    ahead = pupil.along(rays)
    if distance < 4 * ahead[observed].abs().max():
        raise CalibrationError(
            f"The pupil moves by {ahead[observed].abs().max():.2g}, so no central camera serves at {distance:g}."
        )
    ahead = ahead.clamp(-distance / 2, distance / 2)
    length = (distance**2 - ahead.square() * (1 - rays[:, 2].square())).sqrt() - ahead * rays[:, 2]
    directions = (rays * length[:, None] + torch.nn.functional.pad(ahead[:, None], (2, 0))) / distance

    lens = camera.distortion
    held = {*INTRINSICS, lens.focus_coefficient}
    free: list[tuple[str, ...]] = [(name,) for name in camera.names if name not in held]
    views = Views.of_rays(directions, pixels, torch.where(observed, 1.0, BEYOND).to(rays)).at_focus_of(camera)
    problem = Problem.of(camera, views, free if lens.free_form else [("fx", "fy"), *free]).but(move_poses=False)
    return problem.camera_at(solve(problem, State.unturned(camera.vector()[None]), 1e-8, 50).state.shared[0])
