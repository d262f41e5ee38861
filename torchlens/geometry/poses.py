"""Where the target was in each view."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError
from torchlens.geometry import rotations
from torchlens.models.coefficients import hold
from torchlens.numerics import modes
from torchlens.numerics.points import as_tensor


class Poses(nn.Module):
    """Learnable rigid motions from target to camera coordinates: OpenCV's rvecs and tvecs.

    Args:
        rotation: Rotation vectors ``(V, 3)``, or matrices ``(V, 3, 3)``.
        translation: ``(V, 3)``, in the target's unit.
    """

    rotation: Tensor
    translation: Tensor

    def __init__(self, rotation: Any, translation: Any) -> None:
        super().__init__()
        rotation, translation = as_tensor(rotation, torch.float64), as_tensor(translation, torch.float64)
        rotation, translation = (t[..., 0] if t.shape[1:] == (3, 1) else t for t in (rotation, translation))
        if rotation.shape[1:] == (3, 3):
            rotation = rotations.to_vector(rotation)
        if rotation.shape[1:] != (3,) or rotation.shape != translation.shape:
            raise CalibrationError(
                "Poses take rotations (V, 3) or (V, 3, 3) and translations (V, 3), "
                f"got {tuple(rotation.shape)} and {tuple(translation.shape)}."
            )
        hold(self, "rotation", rotation)
        hold(self, "translation", translation)

    @classmethod
    def from_matrices(cls, matrices: Any) -> "Poses":
        """From ``(V, 4, 4)`` or ``(V, 3, 4)`` matrices, or from one."""
        matrices = as_tensor(matrices, torch.float64)
        if matrices.ndim not in (2, 3) or matrices.shape[-2:] not in ((4, 4), (3, 4)):
            raise CalibrationError(f"Pose matrices are (V, 4, 4) or (V, 3, 4), got {tuple(matrices.shape)}.")
        matrices = matrices if matrices.ndim == 3 else matrices[None]
        if matrices.shape[1] == 4 and modes.readable(matrices):
            last = matrices.detach()[:, 3]
            if not ((last - last.new_tensor([0, 0, 0, 1])).abs() < 1e-4).all():
                raise CalibrationError("The last row of a pose matrix is (0, 0, 0, 1). Is it transposed?")
        return cls(matrices[:, :3, :3], matrices[:, :3, 3])

    def __len__(self) -> int:
        return len(self.rotation)

    def __getitem__(self, index: Any) -> "Poses":
        return Poses(self.rotation[index].reshape(-1, 3), self.translation[index].reshape(-1, 3))

    @property
    def matrices(self) -> Tensor:
        """``(V, 4, 4)`` camera-from-target matrices."""
        upper = torch.cat([rotations.to_matrix(self.rotation), self.translation[..., None]], -1)
        return torch.cat([upper, upper.new_tensor([0, 0, 0, 1]).expand(len(self), 1, 4)], -2)

    def inverse(self) -> "Poses":
        """The motions back, with their graph."""
        turn = rotations.to_matrix(self.rotation)
        return Poses(-self.rotation, -(turn * self.translation[..., None]).sum(-2))

    def __matmul__(self, other: "Poses") -> "Poses":
        """``other`` first, then these, with their graph. Either may be a single pose."""
        if not isinstance(other, Poses):
            return NotImplemented
        if len(self) != len(other) and 1 not in (len(self), len(other)):
            raise CalibrationError(f"{len(self)} poses cannot be composed with {len(other)}. Give as many, or one.")
        dtype = modes.working_dtype(self.rotation, other.rotation)
        with modes.full_precision(self.rotation):
            return Poses.from_matrices(self.matrices.to(dtype) @ other.matrices.to(dtype))

    def detach(self) -> "Poses":
        """An independent copy."""
        return Poses(self.rotation.detach(), self.translation.detach())

    def forward(self, points: Tensor) -> Tensor:
        """Target points ``(N, 3)`` or ``(V, N, 3)`` in each view's camera coordinates, ``(V, N, 3)``."""
        points = as_tensor(points, self.rotation.dtype, self.rotation.device)
        dtype = modes.working_dtype(points, self.rotation, self.translation)
        sound = points.isfinite().all(-1, keepdim=True)
        with modes.full_precision(points):
            moved = torch.where(sound, points, 0.0).to(dtype) @ rotations.to_matrix(self.rotation.to(dtype)).mT
        return torch.where(sound, moved + self.translation[:, None], torch.nan)

    def extra_repr(self) -> str:
        return f"{len(self)} views"
