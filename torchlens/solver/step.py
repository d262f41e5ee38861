"""One damped Gauss-Newton step."""

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.solver.chain import POSE
from torchlens.solver.problem import NormalEquations, Problem
from torchlens.solver.schur import damped, schur_complement
from torchlens.solver.views import State

# A parameter that would cross a bound is held there, with this many times the weight that the data gives it.
_BOUND_WEIGHT = 1e12


def compute_step(
    problem: Problem, equations: NormalEquations, damping: Tensor, shared: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the damped step in the shared parameters, the step in the poses, and the predicted decrease in cost.

    If ``shared`` is given, the step keeps those parameters within their bounds.
    """
    reduced = schur_complement(problem, equations, damping)
    diagonal = equations.shared.diagonal(dim1=1, dim2=2)[:, :-1]
    matrix = damped(reduced.matrix[:, :-1, :-1], diagonal, damping[:, None])
    slope = reduced.matrix[:, :-1, -1:]
    negative_step = torch.linalg.solve_ex(matrix, slope)[0]
    bounded = shared is not None and bool(problem.layout.ranges)
    if shared is not None and bounded:
        (down, up) = problem.layout.step_bounds(shared)
        bound_weights = torch.zeros_like(diagonal)
        for _ in problem.layout.ranges:
            allowed = (-negative_step[..., 0]).clamp(down, up)
            bound_weights = torch.where(allowed != -negative_step[..., 0], _BOUND_WEIGHT * diagonal, bound_weights)
            negative_step = torch.linalg.solve_ex(
                matrix + bound_weights.diag_embed(), slope - (bound_weights * allowed)[..., None]
            )[0]
    back = torch.nn.functional.pad(negative_step, (0, 0, 0, 1), value=-1.0)
    predicted_decrease = torch.baddbmm(equations.shared[:, -1:, -1:], reduced.matrix[:, -1:], back)
    if bounded:
        predicted_decrease = predicted_decrease + negative_step.mT @ (slope - matrix @ negative_step)
    pose_step = torch.bmm(reduced.poses.flatten(1, 2), back).view(reduced.poses.shape[:-1])
    step = -negative_step[..., 0]
    if reduced.local is not None:
        step = torch.cat([step, torch.bmm(reduced.local, back)[..., 0]], 1)
    return step, pose_step, predicted_decrease.view(-1)


def apply_step(problem: Problem, state: State, shared_step: Tensor, pose_step: Tensor) -> State:
    """Return the state after a step from ``compute_step``."""
    bend = state.bend
    if pose_step.shape[-1] > POSE:
        bend = pose_step[..., POSE:] if bend is None else bend + pose_step[..., POSE:]
    return State(
        problem.layout.apply_step(state.shared, shared_step),
        rotations.cayley_update(state.rotation, pose_step[..., :3]),
        state.translation + pose_step[..., 3:POSE],
        bend,
    )
