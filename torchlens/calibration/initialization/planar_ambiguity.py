"""The planar pose ambiguity: a distant planar target looks almost the same when it is tilted the other way."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.calibration.initialization.pnp import both_planar_poses, linear_poses, refine_poses
from torchlens.solver import MAX_ITERATIONS, TOLERANCE, Fit, Problem, State, solve


@dataclass(frozen=True)
class AmbiguityOptions:
    """Which views get their other poses tried.

    Attributes:
        margin: For a planar target of angular radius a, the wrong pose leaves errors of about f a^3 pixels. A view is
            ambiguous unless that is this many times its RMS reprojection error.
        suspect_error: A view whose mean squared error is this many times the median view's may have a wrong pose.
        min_gain: Another pose is taken if it lowers the view's cost by this share.
        max_rounds: The most rounds of trying other poses and refitting.
    """

    margin: float = 3.0
    suspect_error: float = 3.0
    min_gain: float = 1e-3
    max_rounds: int = 4


AMBIGUITY = AmbiguityOptions()


def may_be_flipped(problem: Problem, state: State, mean_squares: Tensor) -> Tensor:
    """Return which views ``(T, V)`` might fit better in their other pose, given each one's mean squared error."""
    angle = problem.views.extent.norm(dim=-1) / state.translation.norm(dim=-1)
    focal = problem.layout.take(state.shared, "fx")
    if problem.camera.projection.names:  # The fx of such a model can be twice the true focal length.
        focal = focal / 2
    return problem.views.planar & (focal * angle**3 < AMBIGUITY.margin * mean_squares.sqrt())


def _mean_squares(fit: Fit) -> Tensor:
    return fit.equations.view_costs / fit.problem.views.weight.square().sum(-1)


def resolve_flips(fit: Fit, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS) -> Fit:
    """Try the other poses of ambiguous and badly fitting views, and refit for as long as any of them is better."""
    for _ in range(AMBIGUITY.max_rounds):
        if not fit.cost < torch.inf:
            break
        problem, state = fit.problem, fit.state
        mean_squares = _mean_squares(fit)
        fits_badly = mean_squares > AMBIGUITY.suspect_error * mean_squares.nanmedian() + 1e-12
        suspects = (may_be_flipped(problem, state, mean_squares) | fits_badly)[0].nonzero()[:, 0]
        if len(suspects) == 0:
            break
        part = problem.select_poses(suspects)
        fresh = linear_poses(part, state.shared, robust=problem.loss_scale is not None)
        best, costs = refine_poses(part, [*both_planar_poses(part, state.select_views(suspects)), fresh], 1e-6)
        if not (costs.amin(0) < costs[0] * (1 - AMBIGUITY.min_gain) - 1e-12).any():
            break
        state = State.from_poses(state.shared, state.poses.put((0, suspects), best.poses[0]))._replace(bend=state.bend)
        fit = solve(problem, state, tolerance, max_iterations)
    return fit


def resolve_flips_in_trials(fit: Fit, max_iterations: int) -> Fit:
    """Refit those trials of a batch in which a view fits better in its other pose."""
    suspects = may_be_flipped(fit.problem, fit.state, _mean_squares(fit)).any(1).nonzero()[:, 0]
    if len(suspects) == 0:
        return fit
    problem = fit.problem.select_trials(suspects)
    state, costs = refine_poses(problem, both_planar_poses(problem, fit.state.select_trials(suspects)), 1e-4)
    better = (costs[1] < (1 - AMBIGUITY.min_gain) * costs[0]).any(1).nonzero()[:, 0]
    if len(better) == 0:
        return fit
    refit = solve(problem.select_trials(better), state.select_trials(better), TOLERANCE, max_iterations)
    return fit.with_trials(suspects[better], refit)
