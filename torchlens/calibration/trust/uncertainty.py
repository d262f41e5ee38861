"""How far the pixels that a fitted camera gives can be trusted."""

import torch
from torch import Tensor

from torchlens.geometry.camera import Camera
from torchlens.solver import Problem, State, Views


def pixel_jacobians(camera: Camera, rays: Tensor) -> tuple[Tensor, Tensor]:
    """How the pixels of rays ``(N, 3)`` move with the camera's values ``(N, 2, P)`` and with a turn ``(N, 2, 3)``."""
    rays, shared = rays.detach().double(), camera.vector().detach().double()[None]
    views = Views.of_rays(rays, torch.zeros_like(rays[:, :2]))
    if (setting := camera.distortion.focus_coefficient) is not None:
        views = views._replace(inverse_focus=camera.distortion.named()[setting].detach().double().view(1, 1))
    problem = Problem.of(camera, views, [(name,) for name in camera.names])
    by_pose, by_column = (part[0, 0] for part in problem.slopes(State.unturned(shared)))
    return by_column @ problem.layout.selection(rays.device), by_pose[..., :3]


@torch.no_grad()
def projection_uncertainty(
    camera: Camera, covariance: Tensor, anchors: Tensor, pixels: Tensor
) -> tuple[Tensor, Tensor]:
    """The RMS error expected at ``pixels``, after the rotation that best aligns the pixels ``anchors``."""
    anchor_rays, valid = camera.unproject(anchors)
    by_value, by_turn = (part.flatten(0, 1) for part in pixel_jacobians(camera, anchor_rays[valid]))
    absorbed = torch.linalg.pinv(by_turn) @ by_value
    rays, valid = camera.unproject(pixels)
    variances = []
    for chunk in rays.reshape(-1, 3).split(4096):
        by_value, by_turn = pixel_jacobians(camera, chunk)
        left = by_value - by_turn @ absorbed
        variances.append(((left @ covariance) * left).sum((1, 2)))
    return torch.where(valid, torch.cat(variances).clamp(min=0).sqrt().view(valid.shape), 0.0), valid
