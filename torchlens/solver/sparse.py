"""Normal equations for parameters that each affect few points, at a cost that does not depend on their number."""

import itertools

import torch
from torch import Tensor

from torchlens.solver.chain import Jacobian
from torchlens.solver.stage import SparseJacobian


def add_sparse(shared: Tensor, owner: Tensor, gram: Tensor, jacobian: Jacobian) -> Tensor:
    """Add M views to their trials' ``shared`` block, in which sparse values come first. Returns the pose rows.

    Args:
        shared: The sums over the views, which are added to in place.
        jacobian: The chunk's Jacobian.
        owner: Each view's trial.
        gram: The products of the dense columns with each other, ``(M, C, C)``.
    """
    width = jacobian.view_width
    crosses = [_with_dense(sparse_parts, jacobian.dense) for sparse_parts in jacobian.sparse_parts]
    edges = [0, *itertools.accumulate(cross.shape[1] for cross in crosses)]
    spans = [slice(*pair) for pair in itertools.pairwise(edges)]
    count = edges[-1]
    for (first, rows), (second, columns) in itertools.combinations_with_replacement(
        zip(jacobian.sparse_parts, spans), 2
    ):
        overlap = _overlap(first, second, owner, len(shared))
        shared[:, rows, columns] += overlap
        if rows != columns:
            shared[:, columns, rows] += overlap.mT
    cross = torch.cat(crosses, 1)
    shared[:, :count, count:].index_add_(0, owner, cross[..., width:])
    shared[:, count:, :count].index_add_(0, owner, cross[..., width:].mT)
    shared[:, count:, count:].index_add_(0, owner, gram[:, width:, width:])
    return torch.cat([gram[:, :width, :width], cross[..., :width].mT, gram[:, :width, width:]], -1)


def local_products(jacobian: Jacobian, owner: Tensor, trials: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the products of the local columns.

    They are those within each node ``(T, K, A, A)``, with the other shared columns and r ``(T, K * A, F + 1)``, and
    with each view's pose ``(M, 6, K * A)``.
    """
    local = jacobian.local
    width = jacobian.view_width
    assert local is not None
    columns = local.directions * local.basis_weight[..., 0]
    each = (columns[:, None] * columns[None]).sum(2).flatten(2).permute(2, 0, 1)
    slots = (local.node_index[..., 0] + local.nodes * owner[:, None]).flatten()
    blocks = each.new_zeros(trials * local.nodes, *each.shape[1:]).index_add_(0, slots, each)
    cross = _with_dense(local, jacobian.dense)
    dense = cross.new_zeros(trials, *cross[0, :, width:].shape).index_add_(0, owner, cross[..., width:])
    rows = torch.cat(
        [*(_overlap(local, sparse_parts, owner, trials) for sparse_parts in jacobian.sparse_parts), dense], -1
    )
    return blocks.unflatten(0, (trials, -1)), rows, cross[..., :width].mT


def _with_dense(sparse_parts: SparseJacobian, dense: Tensor) -> Tensor:
    """Each view's products of the moving values' columns with the dense ones, ``(M, S, C)``."""
    views, points, depth = sparse_parts.node_index.shape
    along = torch.stack([torch.addcmul(u * dense[:, 0], v, dense[:, 1]) for u, v in sparse_parts.directions])
    along = along.permute(2, 3, 0, 1).reshape(views * points, -1)
    slots = (
        sparse_parts.node_index + sparse_parts.nodes * torch.arange(views, device=dense.device)[:, None, None]
    ).flatten(0, 1)
    heights = sparse_parts.basis_weight.flatten(0, 1)
    cross = dense.new_zeros(views * sparse_parts.nodes, along.shape[1])
    for n in range(depth):
        cross.index_add_(0, slots[:, n], along * heights[:, n, None])
    return cross.view(views, -1, len(dense))[:, sparse_parts.moving]


def _overlap(first: SparseJacobian, second: SparseJacobian, owner: Tensor, trials: int) -> Tensor:
    """Each trial's products of two sets of sparse columns, ``(T, S1, S2)``."""
    rows = (first.node_index + first.nodes * owner[:, None, None]) * second.nodes
    pairs = (rows[..., :, None] + second.node_index[..., None, :]).flatten()
    heights = first.basis_weight[..., :, None] * second.basis_weight[..., None, :]
    metric = (first.directions[:, None] * second.directions[None]).sum(2)  # (A1, A2, M, N)

    def pattern(terms: Tensor) -> Tensor:
        total = terms.new_zeros(trials * first.nodes * second.nodes).scatter_add_(0, pairs, terms.flatten())
        return total.view(trials, first.nodes, second.nodes)

    if metric.shape[-1] == 1 and heights.shape[1] > 1:  # All the values of a node share one pattern.
        by_view = metric[..., 0].permute(2, 0, 1).expand(len(owner), -1, -1)
        by_trial = metric.new_zeros(trials, *metric.shape[:2]).index_copy_(0, owner, by_view)
        overlap = torch.einsum("tij,tab->tiajb", pattern(heights), by_trial)
    else:
        patterns = [torch.stack([pattern(heights * each[..., None, None]) for each in row], -1) for row in metric]
        overlap = torch.stack(patterns, 2)
    return overlap.flatten(3).flatten(1, 2)[:, first.moving][:, :, second.moving]


def as_dense(sparse_parts: SparseJacobian) -> Tensor:
    """The moving values' columns written out, ``(S, 2, M, N)``."""
    heights = sparse_parts.basis_weight.new_zeros(*sparse_parts.node_index.shape[:2], sparse_parts.nodes).scatter_add_(
        -1, sparse_parts.node_index, sparse_parts.basis_weight
    )
    return (heights.permute(2, 0, 1)[:, None, None] * sparse_parts.directions).flatten(0, 1)[sparse_parts.moving]
