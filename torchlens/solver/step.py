"""One damped step."""

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.solver.elimination import damped, eliminate
from torchlens.solver.problem import Normal, Problem
from torchlens.solver.views import State

# A value that would leave its range is tied to the range's end this many times more firmly than the data holds it.
_PINNED = 1e12


def propose(
    problem: Problem, normal: Normal, damping: Tensor, shared: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The damped step in the shared values and the poses, and the fall in cost that it promises.

    Given the ``shared`` values, the step keeps them within their ranges.
    """
    reduced, diagonal = eliminate(problem, normal, damping), normal.shared.diagonal(dim1=1, dim2=2)[:, :-1]
    matrix, slope = damped(reduced.matrix[:, :-1, :-1], diagonal, damping[:, None]), reduced.matrix[:, :-1, -1:]
    downhill = torch.linalg.solve_ex(matrix, slope)[0]
    bounded = shared is not None and bool(problem.layout.ranges)
    if shared is not None and bounded:
        (down, up), pins = problem.layout.room(shared), torch.zeros_like(diagonal)
        for _ in problem.layout.ranges:
            allowed = (-downhill[..., 0]).clamp(down, up)
            pins = torch.where(allowed != -downhill[..., 0], _PINNED * diagonal, pins)
            downhill = torch.linalg.solve_ex(matrix + pins.diag_embed(), slope - (pins * allowed)[..., None])[0]
    back = torch.nn.functional.pad(downhill, (0, 0, 0, 1), value=-1.0)
    promised = torch.baddbmm(normal.shared[:, -1:, -1:], reduced.matrix[:, -1:], back)
    if bounded:
        promised = promised + downhill.mT @ (slope - matrix @ downhill)
    pose_step, step = torch.bmm(reduced.poses.flatten(1, 2), back).view(reduced.poses.shape[:-1]), -downhill[..., 0]
    if reduced.local is not None:
        step = torch.cat([step, torch.bmm(reduced.local, back)[..., 0]], 1)
    return step, pose_step, promised.view(-1)


def moved(problem: Problem, state: State, shared_step: Tensor, pose_step: Tensor) -> State:
    """The state after steps such as :func:`propose` gives."""
    return State(
        problem.layout.stepped(state.shared, shared_step),
        rotations.turned(state.rotation, pose_step[..., :3]),
        state.translation + pose_step[..., 3:],
    )
