"""Rotation vectors and matrices, with finite derivatives at 0 and at 180 degrees."""

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.numerics import modes
from torchlens.numerics.devices import exact_matmul

# Below this squared angle the series are exact in float64.
_SERIES_BELOW = 1e-6
# A rotation that was printed to three decimals is orthonormal to within this.
_ROUNDED = 3e-3


def cross_matrix(vectors: Tensor) -> Tensor:
    """``(..., 3, 3)`` matrices that take w to v x w."""
    identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device).expand(*vectors.shape, 3)
    return torch.linalg.cross(identity, vectors[..., None, :])


def to_matrix(vectors: Tensor) -> Tensor:
    """Rodrigues' formula, ``(..., 3)`` to ``(..., 3, 3)``."""
    angle2 = vectors.square().sum(-1)[..., None, None]
    near = angle2 < _SERIES_BELOW
    angle = torch.where(near, 1.0, angle2).sqrt()
    first = torch.where(near, 1 - angle2 / 6 * (1 - angle2 / 20), angle.sin() / angle)
    second = torch.where(near, 0.5 - angle2 / 24, 2 * ((angle / 2).sin() / angle).square())
    cross = cross_matrix(vectors)
    with modes.full_precision(vectors):
        return (
            torch.eye(3, dtype=vectors.dtype, device=vectors.device)
            + first * cross
            + second * exact_matmul(cross, cross)
        )


def left_jacobian(vectors: Tensor) -> Tensor:
    """Return the left Jacobians of SO(3), ``(..., 3, 3)``: the extra rotation for a small change in each vector."""
    angle2 = vectors.square().sum(-1)[..., None, None]
    near = angle2 < _SERIES_BELOW
    angle = torch.where(near, 1.0, angle2).sqrt()
    first = torch.where(near, 0.5 - angle2 / 24, 2 * ((angle / 2).sin() / angle).square())
    second = torch.where(near, 1 / 6 - angle2 / 120, (angle - angle.sin()) / angle**3)
    cross = cross_matrix(vectors)
    return (
        torch.eye(3, dtype=vectors.dtype, device=vectors.device) + first * cross + second * exact_matmul(cross, cross)
    )


def cayley_update(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Rotate ``matrices`` by small rotation ``vectors`` with Cayley's map, which is cheaper than Rodrigues' formula."""
    vectors = vectors[..., None]
    once = torch.linalg.cross(vectors, matrices, dim=-2)
    twice = torch.linalg.cross(vectors, once, dim=-2)
    return torch.addcdiv(
        matrices, once.add(twice, alpha=0.5), (vectors * vectors).sum(-2, keepdim=True).add(4), value=4
    )


def to_vector(matrices: Tensor) -> Tensor:
    """The rotation vectors of ``(..., 3, 3)`` matrices, through the best-conditioned quaternion."""
    trace = matrices.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    difference = matrices - matrices.mT
    skew = torch.stack([difference[..., 2, 1], difference[..., 0, 2], difference[..., 1, 0]], -1)
    identity = torch.eye(3, dtype=matrices.dtype, device=matrices.device)
    # Every row of this matrix is a multiple of the quaternion (x, y, z, w).
    upper = torch.cat([matrices + matrices.mT + (1 - trace[..., None]) * identity, skew[..., None]], -1)
    rows = torch.cat([upper, torch.cat([skew, 1 + trace], -1)[..., None, :]], -2)
    quaternion, largest = rows[..., 0, :], rows[..., 0, :1]
    for n in range(1, 4):
        is_better = rows[..., n, n : n + 1] > largest
        quaternion = torch.where(is_better, rows[..., n, :], quaternion)
        largest = torch.where(is_better, rows[..., n, n : n + 1], largest)
    quaternion = torch.where(quaternion[..., 3:] < 0, -quaternion, quaternion)
    axis, w = quaternion[..., :3], quaternion[..., 3:]
    sine2 = axis.square().sum(-1, keepdim=True)
    near = sine2 < 1e-2 * _SERIES_BELOW * w * w
    sine = torch.where(near, 1.0, sine2).sqrt()
    safe_w = torch.where(near, w, 1.0)
    return 2 * axis * torch.where(near, (1 - sine2 / (3 * safe_w * safe_w)) / safe_w, torch.atan2(sine, w) / sine)


def nearest(matrices: Tensor) -> Tensor:
    """The rotations closest to ``(..., 3, 3)`` matrices."""
    u, _, vh = torch.linalg.svd(matrices.nan_to_num(0.0, 0.0, 0.0))
    sign = torch.linalg.det(exact_matmul(u, vh))[..., None, None]
    return exact_matmul(torch.cat([u[..., :2], u[..., 2:] * sign], -1), vh)


def require_rotations(matrices: Tensor, advice: str = "") -> None:
    """Refuse ``(..., 3, 3)`` matrices that scale, shear or mirror, if their values can be read."""
    if not modes.checkable(matrices) or matrices.numel() == 0:
        return
    allowed = max(_ROUNDED, 4 * torch.finfo(matrices.dtype).eps)
    rows = matrices.detach().to(modes.working_dtype(matrices)).reshape(-1, 3, 3)
    gram = (rows[:, :, None] * rows[:, None]).sum(-1) - torch.eye(3, dtype=rows.dtype, device=rows.device)
    handedness = (torch.linalg.cross(rows[:, 0], rows[:, 1]) * rows[:, 2]).sum(-1)
    off, least = torch.stack([gram.nan_to_num(0.0).abs().max(), handedness.nan_to_num(1.0).min()]).tolist()
    if off > allowed:
        raise CalibrationError(
            f"A 3 x 3 rotation is not orthonormal, by {off:.2g}: it scales or shears. {advice}".strip()
        )
    if least < 0:
        raise CalibrationError("A 3 x 3 rotation has a determinant of -1: it is a mirror image. Is one axis negated?")


def from_quaternion(quaternions: Tensor) -> Tensor:
    """The rotation vectors of quaternions ``(..., 4)`` in the order w, x, y, z. It is for values, not for autograd."""
    quaternions = torch.where(quaternions[..., :1] < 0, -quaternions, quaternions)
    axis, sine = quaternions[..., 1:], quaternions[..., 1:].norm(dim=-1, keepdim=True)
    return axis * (2 * torch.atan2(sine, quaternions[..., :1]) / sine).nan_to_num()


def to_quaternion(vectors: Tensor) -> Tensor:
    """The unit quaternions w, x, y, z of rotation vectors ``(..., 3)``."""
    half = vectors.norm(dim=-1, keepdim=True) / 2
    return torch.cat([half.cos(), vectors * (half / torch.pi).sinc() / 2], -1)
