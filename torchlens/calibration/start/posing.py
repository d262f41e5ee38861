"""Poses for a known camera, and the escape from a wrong one."""

import torch
from torch import Tensor

from torchlens.calibration.start import linear_pose
from torchlens.solver import TOLERANCE, CameraStage, Fit, Problem, State, solve

# A flat target of angular radius a has a second optimum only at tilts beyond about a, where the wrong
# one leaves errors of about f a^3 pixels. A view is in doubt unless that is this many times its RMS.
CLEARLY_RIGHT_WAY = 3.0
# A view whose mean squared error is this many times the typical view's may have a wrong pose.
SUSPECT_ABOVE = 3.0
MAX_RESEATINGS = 4


def linear_state(problem: Problem, shared: Tensor, robust: bool) -> State:
    """Poses from the rays of the cameras ``shared``."""
    views, camera = problem.views, problem.camera
    values = problem.layout.block(shared, CameraStage.name)
    pixels = torch.stack([views.u, views.v], -1)
    if (setting := camera.distortion.focus_coefficient) is not None:
        values, pixels = (
            values.repeat_interleave(pixels.shape[:2].numel() // len(values), 0),
            pixels.flatten(0, 1),
        )
        values[:, camera.names.index(setting)] = views.inverse_focus.flatten()
    rays, valid = camera.with_vector(values[0] if len(values) == 1 else values).unproject(pixels)
    valid = valid.view(views.u.shape)
    # Too few rays are better guessed than missing.
    weight = torch.where(((views.weight > 0) & valid).sum(-1, keepdim=True) >= 4, views.weight * valid, views.weight)
    return State(shared, *linear_pose.best_pose(views, rays.view(*views.u.shape, 3).mT, weight, robust)[:2])


def fit_poses(problem: Problem, starts: list[State], tolerance: float = TOLERANCE) -> tuple[State, Tensor]:
    """Refine each view's pose alone from every start, and keep the best. Also gives the costs ``(starts, T, V)``."""
    shape = problem.views.u.shape[:2]
    alone = problem.freeing(()).but(views=problem.views.separated(), penalties=(), move_poses=True)
    fits = [solve(alone, start.separated(), tolerance, 50) for start in starts]
    costs = torch.stack([fit.normal.cost for fit in fits])
    best, index = costs.argmin(0), torch.arange(costs.shape[1], device=costs.device)
    rotation = torch.stack([fit.state.rotation for fit in fits])[best, index, 0].unflatten(0, shape)
    translation = torch.stack([fit.state.translation for fit in fits])[best, index, 0].unflatten(0, shape)
    return State(starts[0].shared, rotation, translation), costs.unflatten(1, shape)


def both_ways(problem: Problem, state: State) -> list[State]:
    return [
        state,
        State(state.shared, *linear_pose.flipped(problem.views, state.rotation, state.translation)),
    ]


def best_poses(problem: Problem, shared: Tensor) -> State:
    """The poses that suit known shared values, from nothing."""
    return fit_poses(problem, both_ways(problem, linear_state(problem, shared, False)))[0]


def may_flip(problem: Problem, state: State, squared: Tensor) -> Tensor:
    """Which views ``(T, V)`` might fit better the other way round, given each one's mean squared error."""
    angle = problem.views.extent.norm(dim=-1) / state.translation.norm(dim=-1)
    focal = problem.layout.take(state.shared, "fx")
    if problem.camera.projection.names:  # Such an fx can be twice the true one.
        focal = focal / 2
    return problem.views.flat & (focal * angle**3 < CLEARLY_RIGHT_WAY * squared.sqrt())


def ambiguous(fit: Fit) -> tuple[Tensor, Tensor]:
    """:func:`may_flip` for a fit, and those errors."""
    squared = fit.normal.view_costs / fit.problem.views.weight.square().sum(-1)
    return may_flip(fit.problem, fit.state, squared), squared


def reseat(fit: Fit, tolerance: float = TOLERANCE) -> Fit:
    """Try the other poses of doubtful views, and fit again for as long as any is better."""
    for _ in range(MAX_RESEATINGS):
        problem, state, views = fit.problem, fit.state, fit.problem.views
        if not fit.cost < torch.inf:
            break
        distant, squared = ambiguous(fit)
        doubtful = (distant | (squared > SUSPECT_ABOVE * squared.nanmedian() + 1e-12))[0].nonzero()[:, 0]
        if len(doubtful) == 0:
            break
        few, current = problem.but(views=views.views(doubtful)), state.views(doubtful)
        fresh = linear_state(few, state.shared, problem.loss_scale is not None)
        best, costs = fit_poses(few, [*both_ways(few, current), fresh], 1e-6)
        if not (costs.amin(0) < costs[0] * (1 - 1e-3) - 1e-12).any():
            break
        rotation = state.rotation.index_copy(1, doubtful, best.rotation)
        translation = state.translation.index_copy(1, doubtful, best.translation)
        fit = solve(problem, State(state.shared, rotation, translation), tolerance)
    return fit


def unflipped(fit: Fit, max_iterations: int) -> Fit:
    """For a batch of trials: refit those in which a view fits better the other way round. Only distant targets can."""
    doubtful = ambiguous(fit)[0].any(1).nonzero()[:, 0]
    if len(doubtful) == 0:
        return fit
    problem = fit.problem.trials(doubtful)
    state, costs = fit_poses(problem, both_ways(problem, fit.state.trials(doubtful)), 1e-4)
    better = (costs[1] < 0.999 * costs[0]).any(1).nonzero()[:, 0]
    if len(better) == 0:
        return fit
    return fit.with_trials(
        doubtful[better], solve(problem.trials(better), state.trials(better), TOLERANCE, max_iterations)
    )
