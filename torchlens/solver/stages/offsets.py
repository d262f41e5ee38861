"""A separate 3-D offset for each point of the target."""

import copy
from typing import Self

import torch
from torch import Tensor

from torchlens.solver.stage import Batch, JacobianRequest, Linearized, SparseJacobian, Stage, StageJacobians, Values

# Points are put in order along this direction, which no grid follows. Two are the same within this share of the size.
_DIRECTION = (1.0, 0.7548776662466927, 0.5698402909980532)
SAME = 1e-5


def unique_points(points: Tensor) -> Tensor:
    """Return the distinct points among ``(N, 3)``, in the order that ``find_points`` needs."""
    keys, order = (points @ points.new_tensor(_DIRECTION)).sort()
    ordered = points[order]
    size = (points.amax(0) - points.amin(0)).norm()
    return ordered[torch.cat([keys[:1] == keys[:1], ordered.diff(dim=0).norm(dim=1) > SAME * size])]


def find_points(nodes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The index among ``nodes`` of each of the points ``(..., 3)``, and whether it is one of them."""
    nodes, points = nodes.to(points.device), points.detach().to(nodes.dtype)
    direction = nodes.new_tensor(_DIRECTION)
    size = (nodes.amax(0) - nodes.amin(0)).norm()
    after = torch.searchsorted(nodes @ direction, (points @ direction).contiguous())
    near = (after[..., None] + torch.arange(-2, 2, device=after.device)).clamp(0, len(nodes) - 1)
    gap, best = (nodes[near] - points[..., None, :]).norm(dim=-1).min(-1, keepdim=True)
    return near.gather(-1, best)[..., 0], gap[..., 0] <= SAME * size


class PointOffsets(Stage):
    """``nodes`` are the ``unique_points`` of the nominal geometry. Any other point stays where it is."""

    name = "offsets"
    local = 3

    def __init__(self, nodes: Tensor, prior_weight: float = 0.0) -> None:
        self.nodes, self.prior_weight = nodes, prior_weight
        self.names = tuple(f"offset{node}_{axis}" for node in range(len(nodes)) for axis in "xyz")

    def bound(self, batch: Batch) -> Self:
        bound_stage = copy.copy(self)
        bound_stage._node_index, known = find_points(self.nodes, (batch.points + batch.centroid[..., None]).mT)
        bound_stage._basis_weight = (known if batch.weight is None else known & (batch.weight > 0)).to(
            batch.points.dtype
        )
        return bound_stage

    _node_index: Tensor
    _basis_weight: Tensor

    def forward(self, points: Tensor, values: Values) -> Tensor:
        table = values.block[..., 0].unflatten(0, (-1, 3)).permute(2, 1, 0).expand(len(points), -1, -1)
        return torch.addcmul(
            points, table.gather(2, self._node_index[:, None].expand(-1, 3, -1)), self._basis_weight[:, None]
        )

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            assert d_output is not None
            sparse_parts = SparseJacobian(
                self._node_index[..., None], self._basis_weight[..., None], d_output, len(self.nodes), slice(None)
            )
            return StageJacobians(d_output, sparse_parts if requested.local else None)

        return Linearized(self.forward(points, values), backward)
