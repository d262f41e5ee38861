"""Rigid transforms: the one representation of poses inside the library. Users get ``Poses`` instead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.geometry import rotations


@dataclass(frozen=True, slots=True)
class RigidTransform:
    """The maps ``x -> rotation @ x + translation``, with any batch dimensions. All operations broadcast."""

    rotation: Tensor  # (..., 3, 3)
    translation: Tensor  # (..., 3)

    @classmethod
    def identity(cls, count: int, like: Tensor) -> "RigidTransform":
        return cls(torch.eye(3, dtype=like.dtype, device=like.device).repeat(count, 1, 1), like.new_zeros(count, 3))

    @classmethod
    def from_vectors(cls, rotation_vectors: Tensor, translation: Tensor) -> "RigidTransform":
        return cls(rotations.to_matrix(rotation_vectors), translation)

    @classmethod
    def concatenate(cls, parts: Sequence["RigidTransform"]) -> "RigidTransform":
        return cls(torch.cat([part.rotation for part in parts]), torch.cat([part.translation for part in parts]))

    @classmethod
    def stack(cls, parts: Sequence["RigidTransform"]) -> "RigidTransform":
        return cls.concatenate([part[None] for part in parts])

    def to_vectors(self) -> tuple[Tensor, Tensor]:
        """Return the rotation vectors and the translations, which are the arguments of ``Poses``."""
        return rotations.to_vector(self.rotation), self.translation

    def __getitem__(self, index: Any) -> "RigidTransform":
        """Index the batch dimensions, from the left."""
        return RigidTransform(self.rotation[index], self.translation[index])

    def __setitem__(self, index: Any, values: "RigidTransform") -> None:
        self.rotation[index], self.translation[index] = values.rotation, values.translation

    def is_identity(self, tolerance: float = 0.0) -> Tensor:
        """Return which transforms are the identity, to within ``tolerance`` in their translation."""
        is_unrotated = (self.rotation.diagonal(dim1=-2, dim2=-1) == 1).all(-1)
        return is_unrotated & (self.translation.abs() <= tolerance).all(-1)

    def __call__(self, points: Tensor) -> Tensor:
        """Transform one point ``(..., 3)`` with each transform."""
        return (self.rotation * points[..., None, :]).sum(-1) + self.translation

    def transform_cloud(self, points: Tensor) -> Tensor:
        """Transform N points ``(..., N, 3)`` with each transform."""
        return points @ self.rotation.mT + self.translation[..., None, :]

    def __matmul__(self, first: "RigidTransform") -> "RigidTransform":
        return RigidTransform(self.rotation @ first.rotation, self(first.translation))

    def inverse(self) -> "RigidTransform":
        return RigidTransform(self.rotation.mT, -(self.rotation * self.translation[..., None]).sum(-2))

    def about(self, origin: Tensor) -> "RigidTransform":
        """Return the same transforms for input coordinates whose origin has moved to the point ``origin``."""
        return RigidTransform(self.rotation, self(origin))

    def where(self, chosen: Tensor, other: "RigidTransform") -> "RigidTransform":
        """Return these transforms where ``chosen`` is true, and ``other`` elsewhere."""
        rotation = torch.where(chosen[..., None, None], self.rotation, other.rotation)
        return RigidTransform(rotation, torch.where(chosen[..., None], self.translation, other.translation))

    def choose(self, index: Tensor) -> "RigidTransform":
        """Choose along the first batch dimension. ``index`` has the shape of the other batch dimensions."""
        rotation = self.rotation.take_along_dim(index[None, ..., None, None], 0)
        return RigidTransform(rotation[0], self.translation.take_along_dim(index[None, ..., None], 0)[0])

    def clone(self) -> "RigidTransform":
        return RigidTransform(self.rotation.clone(), self.translation.clone())

    def put(self, index: Any, values: "RigidTransform") -> "RigidTransform":
        """Return a copy with ``values`` at ``index``."""
        changed = self.clone()
        changed[index] = values
        return changed
