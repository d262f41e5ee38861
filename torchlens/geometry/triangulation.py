"""Triangulation of rays from several cameras."""

import torch
from torch import Tensor

from torchlens.numerics.devices import exact_matmul

# The linear answer is within the noise of the best one, so two Gauss-Newton steps are enough.
REFINEMENTS = 2
# Rays are parallel if the square of the angle between them is under this many machine epsilons.
PARALLEL = 30.0


def _solved(matrix: Tensor, vector: Tensor, valid: Tensor) -> Tensor:
    identity = torch.eye(3, dtype=matrix.dtype, device=matrix.device)
    matrix, vector = torch.where(valid[..., None, None], matrix, identity), torch.where(valid[..., None], vector, 0.0)
    return torch.linalg.solve_ex(matrix, vector)[0]


def intersect(origins: Tensor, rays: Tensor, used: Tensor, focals: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points ``(N, 3)`` that minimise the squared angles to their rays, and which are valid.

    Args:
        origins: ``(C, 1, 3)``.
        rays: ``(C, N, 3)``, of unit length.
        used: ``(C, N)``. A point needs two rays that are not parallel, and must lie ahead on each.
        focals: ``(C, 1)``. Each angle is weighted by its camera's, which makes it about a pixel error.
    """
    projectors = torch.eye(3, dtype=rays.dtype, device=rays.device) - rays[..., :, None] * rays[..., None, :]
    matrix = (projectors * used[..., None, None]).sum(0)
    count = used.sum(0).clamp(min=1)
    first, second, third = (matrix.detach() / count[:, None, None]).unbind(-1)
    # For nearly parallel rays, this determinant is their mean squared angle from their mean.
    mean_angle2 = (torch.linalg.cross(first, second) * third).sum(-1)
    valid = (count > 1) & (mean_angle2 > PARALLEL * torch.finfo(rays.dtype).eps / 4)
    points = _solved(matrix, ((projectors * origins[..., None, :]).sum(-1) * used[..., None]).sum(0), valid)

    for step in range(REFINEMENTS + 1):
        depth = ((points - origins) * rays).sum(-1)
        valid = valid & ((depth > 0) | ~used).all(0)
        if step == REFINEMENTS:
            break
        depth = torch.where(used & valid, depth, 1.0)[..., None]
        residuals = (points - origins) / depth - rays
        jacobians = (projectors - residuals[..., :, None] * rays[..., None, :]) / depth[..., None]
        weighted = (jacobians * (used * focals.square())[..., None, None]).mT
        points = points - _solved(
            exact_matmul(weighted, jacobians).sum(0), (weighted * residuals[..., None, :]).sum((0, -1)), valid
        )
    valid = valid & points.isfinite().all(-1)
    return torch.where(valid[:, None], points, 0.0), valid
