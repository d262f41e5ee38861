"""One damped step, with the poses eliminated by the Schur complement."""

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.solver.chain import POSE
from torchlens.solver.problem import Normal, Problem
from torchlens.solver.views import State

# Keeps the equations solvable where no data touches a value.
_RIDGE = 1e-30


def _damped(matrix: Tensor, diagonal: Tensor, damping: Tensor | None) -> Tensor:
    damped = matrix.clone()
    ridge = damped.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    if damping is not None:
        ridge.addcmul_(diagonal, damping)
    return damped


def eliminate_poses(problem: Problem, normal: Normal, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The reduced [S g] of the shared values ``(T, F + 1, F + 1)``, and how poses answer them ``(T, V, 6, F + 1)``."""
    pose, coupling = normal.pose_rows[..., :POSE], normal.pose_rows[..., POSE:]
    if not problem.move_poses:
        return normal.shared, torch.zeros_like(coupling)
    pose = _damped(pose, pose.diagonal(dim1=-2, dim2=-1), None if damping is None else damping[:, None, None])
    answer = torch.linalg.solve_ex(pose, coupling)[0]
    return normal.shared - problem.reduce(torch.bmm(coupling.flatten(1, 2).mT, answer.flatten(1, 2))), answer


def propose(problem: Problem, normal: Normal, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The damped step in the shared values and the poses, and the fall in cost that it promises."""
    reduced, answer = eliminate_poses(problem, normal, damping)
    matrix = _damped(reduced[:, :-1, :-1], normal.shared.diagonal(dim1=1, dim2=2)[:, :-1], damping[:, None])
    step = torch.linalg.solve_ex(matrix, reduced[:, :-1, -1:])[0]
    back = torch.nn.functional.pad(step, (0, 0, 0, 1), value=-1.0)
    pose_step = torch.bmm(answer.flatten(1, 2), back).view(answer.shape[:-1])
    return -step[..., 0], pose_step, torch.baddbmm(normal.shared[:, -1:, -1:], reduced[:, -1:], back).view(-1)


def moved(problem: Problem, state: State, shared_step: Tensor, pose_step: Tensor) -> State:
    """The state after steps ``(T, F)`` and ``(T, V, 6)``."""
    layout, shared = problem.layout, state.shared
    return State(
        torch.addmm(shared, shared_step, layout.selection(shared.device)) if layout.columns else shared,
        rotations.turned(state.rotation, pose_step[..., :3]),
        state.translation + pose_step[..., 3:],
    )
