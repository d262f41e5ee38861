"""How far the pixels that a fitted camera gives can be trusted."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.trust.accuracy import lit_pixels
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.numerics.points import as_tensor
from torchlens.solver import Problem, State, Views

# Every rival lies within this many times the uncertainty.
WITHIN = 1.5
# With rivals, the error that is left when the whole image is aligned instead lies within this many times it too.
OTHER_ALIGNMENT = 2.0
RIVAL_ANCHORS = 600


def pixel_jacobians(camera: Camera, rays: Tensor) -> tuple[Tensor, Tensor]:
    """How the pixels of rays ``(N, 3)`` move with the camera's values ``(N, 2, P)`` and with a turn ``(N, 2, 3)``."""
    rays, shared = rays.detach().double(), camera.vector().detach().double()[None]
    views = Views.of_rays(rays, torch.zeros_like(rays[:, :2])).at_focus_of(camera)
    problem = Problem.of(camera, views, [(name,) for name in camera.names])
    by_pose, by_column = (part[0, 0] for part in problem.slopes(State.unturned(shared)))
    return by_column @ problem.layout.selection(rays.device), by_pose[..., :3]


class Rival(NamedTuple):
    """Another model that fits the points as well as the chosen one."""

    model: str
    camera: Camera
    covariance: Tensor


def noise_jacobians(camera: Camera, anchor_rays: Tensor, rays: Tensor) -> Tensor:
    """How the pixels of rays move with the camera's values ``(N, 2, P)``, less the turn that aligns the anchors."""
    by_value, by_turn = pixel_jacobians(camera, torch.cat([anchor_rays, rays]))
    count = len(anchor_rays)
    absorbed = torch.linalg.pinv(by_turn[:count].flatten(0, 1)) @ by_value[:count].flatten(0, 1)
    return by_value[count:] - by_turn[count:] @ absorbed


def _noise(camera: Camera, covariance: Tensor, anchor_rays: Tensor, rays: Tensor) -> Tensor:
    lefts = (noise_jacobians(camera, anchor_rays, chunk) for chunk in rays.split(8192))
    return torch.cat([((left @ covariance) * left).sum((1, 2)) for left in lefts]).nan_to_num().clamp(min=0)


def _disagreement(rival: Camera, anchors: Tensor, anchor_rays: Tensor, pixels: Tensor, rays: Tensor) -> Tensor:
    """The squared distance from each pixel to where the rival puts its ray, after the best turn. Zero if nowhere."""
    theirs, valid = rival.unproject(anchors)
    turn = rotations.nearest((theirs * valid[:, None]).T @ anchor_rays)
    moved, seen = rival.project(rays @ turn.T)
    return torch.where(seen, (moved - pixels).square().sum(-1), 0.0)


@torch.no_grad()
def projection_uncertainty(
    camera: Camera, covariance: Tensor, anchors: Tensor, pixels: Any, rivals: Sequence[Rival] = ()
) -> tuple[Tensor, Tensor]:
    """The RMS error expected at ``pixels``, after the rotation that best aligns the pixels ``anchors``."""
    rays, valid = camera.unproject(pixels)
    rays, pixels = rays.reshape(-1, 3).double(), as_tensor(pixels, torch.float64, rays.device).reshape(-1, 2)

    def variance(anchors: Tensor) -> Tensor:
        anchor_rays, has_ray = camera.unproject(anchors)
        anchors, anchor_rays = anchors[has_ray], anchor_rays[has_ray].double()
        step = max(math.ceil(len(anchors) / RIVAL_ANCHORS), 1)
        gaps = [_disagreement(each.camera, anchors[::step], anchor_rays[::step], pixels, rays) for each in rivals]
        doubt = torch.stack(gaps).amax(0) / WITHIN**2 if gaps else 0.0
        return _noise(camera, covariance, anchor_rays, rays) + doubt

    total = variance(anchors)
    if rivals:
        total = torch.maximum(total, variance(lit_pixels(camera, anchors)) / OTHER_ALIGNMENT**2)
    return torch.where(valid, total.sqrt().view(valid.shape), 0.0), valid
