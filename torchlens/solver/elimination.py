"""Taking the poses, and any local values, out of the normal equations by the Schur complement."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.solver.chain import POSE
from torchlens.solver.problem import Normal, Problem

# Keeps the equations solvable where no data touches a value.
_RIDGE = 1e-30


class Reduced(NamedTuple):
    """What is left for the layout's columns and r, and how the values that were taken out answer those."""

    matrix: Tensor  # [S g], (T, F + 1, F + 1)
    poses: Tensor  # (T, V, 6, F + 1)
    local: Tensor | None = None  # (T, L, F + 1)
    local_variance: Tensor | None = None  # (T, L): for unit noise, if the columns were known


def damped(matrix: Tensor, diagonal: Tensor, damping: Tensor | None) -> Tensor:
    heavier = matrix.clone()
    ridge = heavier.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    if damping is not None:
        ridge.addcmul_(diagonal, damping)
    return heavier


def _damped_blocks(blocks: Tensor, damping: Tensor | None) -> Tensor:
    return damped(blocks, blocks.diagonal(dim1=-2, dim2=-1), None if damping is None else damping[:, None, None])


def _plus_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """In place: add ``(T, K, A, A)`` along the diagonal of ``(T, K * A, K * A)``."""
    count, size = blocks.shape[1:3]
    matrix.view(-1, count, size, count, size).diagonal(dim1=1, dim2=3).add_(blocks.permute(0, 2, 3, 1))
    return matrix


def eliminate(problem: Problem, normal: Normal, damping: Tensor | None = None, variances: bool = False) -> Reduced:
    """``variances`` asks for ``local_variance`` too."""
    pose, coupling = normal.pose_rows[..., :POSE], normal.pose_rows[..., POSE:]
    if normal.local is not None:
        return _with_local(problem, normal, damping, variances)
    if not problem.move_poses:
        return Reduced(normal.shared, torch.zeros_like(coupling))
    answer = torch.linalg.solve_ex(_damped_blocks(pose, damping), coupling)[0]
    return Reduced(normal.shared - problem.reduce(torch.bmm(coupling.flatten(1, 2).mT, answer.flatten(1, 2))), answer)


def _with_local(problem: Problem, normal: Normal, damping: Tensor | None, variances: bool) -> Reduced:
    """Poses and nodes are each block diagonal, but taking one out fills the other in. So the more numerous go first."""
    assert normal.local is not None
    assert normal.local_rows is not None
    assert normal.local_poses is not None
    moves = float(problem.move_poses)
    pose_blocks, node_blocks = (_damped_blocks(each, damping) for each in (normal.pose_rows[..., :POSE], normal.local))
    pose_rows, cross = normal.pose_rows[..., POSE:].flatten(1, 2) * moves, normal.local_poses.flatten(1, 2) * moves
    if problem.is_split or cross.shape[1] >= cross.shape[2]:
        poses, local, (_, filled) = _answers(pose_blocks, pose_rows, cross, node_blocks, normal.local_rows, problem)
        variance = torch.linalg.inv_ex(filled)[0].diagonal(dim1=1, dim2=2) if variances else None
    else:
        local, poses, (passed, filled) = _answers(
            node_blocks, normal.local_rows, cross.mT, pose_blocks, pose_rows, problem
        )
        variance = None
        if variances:
            own = torch.linalg.inv_ex(node_blocks)[0].diagonal(dim1=2, dim2=3).flatten(1)
            variance = own + (torch.linalg.solve_ex(filled, passed.mT)[0].mT * passed).sum(-1)
    matrix = normal.shared - problem.reduce(pose_rows.mT @ poses) - normal.local_rows.mT @ local
    return Reduced(matrix, poses.unflatten(1, (-1, POSE)), local, variance)


def _answers(
    first: Tensor, first_rows: Tensor, cross: Tensor, second: Tensor, second_rows: Tensor, problem: Problem
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Solve [[first, cross], [cross^T, second]] for the rows. Also gives first^-1 cross, and the filled-in second."""
    inverse = torch.linalg.inv_ex(first)[0]
    passed, alone = ((inverse @ each.unflatten(1, first.shape[1:3])).flatten(1, 2) for each in (cross, first_rows))
    filled = _plus_blocks(-problem.reduce(cross.mT @ passed), second)
    answer = torch.linalg.solve_ex(filled, second_rows - problem.reduce(cross.mT @ alone))[0]
    return alone - passed @ answer, answer, (passed, filled)
