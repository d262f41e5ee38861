"""Board deformation: from the target's nominal geometry to the true positions of its points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchlens.solver.stage import Batch, JacobianRequest, Linearized, Stage, StageJacobians, Values


@dataclass(frozen=True)
class Deformation(Stage):
    """Adds a sum of displacement fields. ``basis`` gives them, ``(..., W, 3)``, at nominal points ``(..., 3)``."""

    names: tuple[str, ...] = field()
    basis: Callable[[Tensor], Tensor]
    fields: Tensor | None = None  # (M, W, 3, N), once bound

    name = "shape"

    def bound(self, batch: Batch) -> Self:
        fields = self.basis((batch.points + batch.centroid[..., None]).mT).movedim(1, -1)
        if batch.weight is not None:
            fields = fields * (batch.weight > 0)[:, None, None]
        return replace(self, fields=fields.contiguous())

    def forward(self, points: Tensor, values: Values) -> Tensor:
        assert self.fields is not None
        return points + (values.block.permute(1, 2, 0) @ self.fields.flatten(2)).view(points.shape)

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            assert d_output is not None
            assert self.fields is not None
            fields = self.fields if len(requested.dense) == len(self.names) else self.fields[:, list(requested.dense)]
            x, y, z = fields.permute(2, 1, 0, 3)[:, :, None]
            torch.mul(d_output[0], x, out=out).addcmul_(d_output[1], y).addcmul_(d_output[2], z)
            return StageJacobians(d_output)

        return Linearized(self.forward(points, values), backward)


@dataclass(frozen=True)
class ViewBend(Stage):
    """A deformation whose coefficients differ from view to view, as those of a board that flexes in the hand do."""

    deformation: Deformation
    prior_weight: float = 0.0

    name = "view_bend"

    @property
    def view_size(self) -> int:  # type: ignore[override]
        return len(self.deformation.names)

    def bound(self, batch: Batch) -> Self:
        return replace(self, deformation=self.deformation.bound(batch))

    def _with_block(self, values: Values) -> Values:
        assert values.bend is not None
        return values._replace(block=values.bend.T[..., None])

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return self.deformation.forward(points, self._with_block(values))

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        everything = requested._replace(dense=tuple(range(self.view_size)))
        return self.deformation.linearize(points, self._with_block(values), everything)
