"""PnP for the views of a problem: the poses under known shared parameters."""

import torch
from torch import Tensor

from torchlens.calibration.initialization.linear_pnp import flip_planar_pose, linear_pnp
from torchlens.calibration.screening import SCREENING
from torchlens.solver import TOLERANCE, CameraStage, Problem, State, solve


def linear_poses(problem: Problem, shared: Tensor, robust: bool = False) -> State:
    """Unproject the pixels through the cameras ``shared``, and solve linear PnP on the rays."""
    views, camera = problem.views, problem.camera
    values = problem.layout.block(shared, CameraStage.name)
    pixels = torch.stack([views.u, views.v], -1)
    if (setting := camera.distortion.focus_coefficient) is not None:
        values = values.repeat_interleave(pixels.shape[:2].numel() // len(values), 0)
        values[:, camera.names.index(setting)] = views.inverse_focus.flatten()
        pixels = pixels.flatten(0, 1)
    rays, valid = camera.with_vector(values[0] if len(values) == 1 else values).unproject(pixels)
    weight = views.weight * valid.view(views.u.shape)
    # A view with too few valid rays uses the invalid ones too, which gives a poor pose instead of none.
    weight = torch.where((weight > 0).sum(-1, keepdim=True) >= SCREENING.min_planar_points, weight, views.weight)
    return State.from_poses(shared, linear_pnp(views, rays.view(*views.u.shape, 3).mT, weight, robust)[0])


def refine_poses(problem: Problem, starts: list[State], tolerance: float = TOLERANCE) -> tuple[State, Tensor]:
    """Refine each view's pose separately from every start. Return the best poses, and the costs ``(starts, T, V)``."""
    shape = problem.views.u.shape[:2]
    separate = problem.freeing(()).replace(views=problem.views.as_trials(), penalties=(), move_poses=True)
    fits = [solve(separate, start.as_trials(), tolerance, 50) for start in starts]
    costs = torch.stack([fit.equations.cost for fit in fits])
    best = (costs.argmin(0), torch.arange(costs.shape[1], device=costs.device), 0)
    _, *by_view = zip(*(fit.state.tensors().values() for fit in fits))
    state = State(starts[0].shared, *(torch.stack(parts)[best].unflatten(0, shape) for parts in by_view))
    return state, costs.unflatten(1, shape)


def both_planar_poses(problem: Problem, state: State) -> list[State]:
    """Return the state, and the state with every pose flipped to its other solution."""
    return [state, State.from_poses(state.shared, flip_planar_pose(problem.views, state.poses))]


def solve_poses(problem: Problem, shared: Tensor) -> State:
    """Return the optimal poses for known shared parameters, with no initial guess."""
    return refine_poses(problem, both_planar_poses(problem, linear_poses(problem, shared)))[0]
