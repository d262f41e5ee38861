"""The direct linear transform (DLT) from target points to rays, and poses from its result."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlens.geometry import rotations
from torchlens.geometry.transforms import RigidTransform
from torchlens.solver import Views


def solve_dlt(views: Views, rays: Tensor, weight: Tensor, dims: int = 2) -> Tensor:
    """Return the 3 x (dims + 1) matrix that maps each view's points, along its principal axes, onto its rays.

    That is a homography for ``dims=2``. ``rays`` are ``(T, V, 3, N)`` and of unit length. The scale is set by requiring
    that the centroid lies ahead along the mean ray, which turns the usual eigenproblem into one linear solve.
    """
    size = views.extent[..., :1, None]
    local = views.axes[..., :dims].mT @ views.points / size
    features = torch.cat([local, torch.ones_like(local[..., :1, :])], -2) * weight[..., None, :]
    along = (rays[..., :, None, :] * features[..., None, :, :]).flatten(-3, -2)
    products = features @ features.mT
    identity = torch.eye(3, dtype=rays.dtype, device=rays.device)
    whole = (identity[:, None, :, None] * products[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    mean = (along @ weight[..., None]).unflatten(-2, (3, -1))[..., -1:, 0] / products[..., -1:, -1:]
    ahead = torch.nn.functional.pad(mean, (dims, 0)).flatten(-2)[..., None]
    matrix = torch.linalg.solve_ex(whole - along @ along.mT + ahead * ahead.mT, ahead)[0].view(*rays.shape[:-2], 3, -1)
    return torch.cat([matrix[..., :dims] / size, matrix[..., dims:]], -1)


def apply_dlt(views: Views, matrix: Tensor) -> Tensor:
    """Map the points of each view by a matrix from ``solve_dlt``, ``(T, V, 3, N)``."""
    dims = matrix.shape[-1] - 1
    return matrix[..., :dims] @ views.axes[..., :dims].mT @ views.points + matrix[..., dims:]


def rotation_from_axes(views: Views, first: Tensor, second: Tensor) -> Tensor:
    """Return the rotation that takes the first two principal axes of each view to the given unit vectors."""
    return torch.stack([first, second, torch.linalg.cross(first, second)], -1) @ views.axes.mT


def pose_from_homography(views: Views, homography: Tensor) -> RigidTransform:
    """Return the pose whose axes are nearest to the first two columns of the homography."""
    lengths = homography[..., :2].square().sum(-2, keepdim=True).sqrt()
    a, b = (homography[..., :2] / lengths).unbind(-1)
    c, d = normalize(a + b, dim=-1), normalize(a - b, dim=-1)
    rotation = rotation_from_axes(views, (c + d) * math.sqrt(0.5), (c - d) * math.sqrt(0.5))
    return RigidTransform(rotation, homography[..., 2] / lengths.prod(-1).sqrt())


def weak_perspective_pose(views: Views, homography: Tensor) -> RigidTransform:
    """Return the pose whose tilt comes from foreshortening alone, which suits a distant target."""
    sight = normalize(homography[..., 2:], dim=-2)
    across = homography[..., :2] - sight * (sight.mT @ homography[..., :2])
    uu, uv, _, vv = (across.mT @ across).flatten(-2).unbind(-1)
    largest = (uu + vv) / 2 + torch.hypot((uu - vv) / 2, uv)
    depth = torch.stack([largest - uu, largest - vv], -1).clamp(min=0).sqrt()
    depth = torch.stack([depth[..., 0], torch.copysign(depth[..., 1], -uv)], -1)
    first, second = ((across + sight * depth[..., None, :]) / largest.sqrt()[..., None, None]).unbind(-1)
    return RigidTransform(rotation_from_axes(views, first, second), homography[..., 2] / largest.sqrt()[..., None])


def pose_from_projection_matrix(views: Views, matrix: Tensor) -> RigidTransform:
    """Return the pose that is nearest to the 3 x 4 DLT of a 3-D target."""
    rotation = rotations.nearest(matrix[..., :3])
    scale = (rotation * matrix[..., :3])[..., :2].sum((-1, -2)) / 2
    return RigidTransform(rotation @ views.axes.mT, matrix[..., 3] / scale[..., None])
