"""Aligning a camera with rays and their pixels."""

import copy

from torch import Tensor

from torchlens.geometry.camera import Camera
from torchlens.solver import Problem, State, ViewPose, Views, solve


def precise(camera: Camera) -> Camera:
    """An independent float64 copy, with no gradients."""
    camera.require_single("Analysis")
    return copy.deepcopy(camera.with_values({})).double().requires_grad_(False)


def align(camera: Camera, shared: Tensor, rays: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """For the cameras ``shared`` ``(T, P)``: the rotations of the rays that best meet the pixels, and the RMS left."""
    views = Views.from_rays(rays, pixels).at_focus_of(camera).repeated(len(shared))
    problem = Problem.for_camera(camera, views).replacing(ViewPose(translates=False))
    fit = solve(problem, State.identity(shared), max_iterations=30)
    return fit.state.rotation[:, 0], (fit.equations.cost / len(rays)).sqrt()
