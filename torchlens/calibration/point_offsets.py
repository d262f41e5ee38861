"""Fitting a separate offset for each point of the target."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.solver import COARSE, Fit, PointOffsets, Views, estimate_covariance, solve, unique_points


@dataclass(frozen=True)
class PointOffsetOptions:
    """The prior on the offsets.

    Attributes:
        initial_size: The expected size of an offset before any fit, as a share of the target's diagonal.
        min_size: The smallest such size, which keeps the prior finite on a perfect board.
        min_noise: The smallest noise in pixels, which keeps the prior above zero on noise-free points.
        max_rounds: The most rounds of estimating the prior and refitting.
    """

    initial_size: float = 3e-4
    min_size: float = 1e-6
    min_noise: float = 1e-6
    max_rounds: int = 5


POINT_OFFSETS = PointOffsetOptions()


def target_nodes(views: Views) -> Tensor:
    """Return the distinct nominal points of the views."""
    return unique_points((views.points + views.centroid[..., None]).mT[views.weight > 0])


def _noise(variance: Tensor) -> float:
    return max(float(variance.sqrt()), POINT_OFFSETS.min_noise)


def add_point_offsets(fit: Fit, views: Views) -> Fit:
    """Refit with an offset for each point of ``views``.

    The offsets have a zero-mean prior whose weight is the pixel noise over their typical size. Both are estimated
    from the fit by MacKay's evidence rule. So a perfect board gets no offsets, and a poor board gets large ones.
    """
    nodes = target_nodes(views)
    known = fit.problem.stages[0]
    diagonal = float((nodes.amax(0) - nodes.amin(0)).norm())
    if isinstance(known, PointOffsets):
        weight = known.prior_weight
        problem, state = fit.problem, fit.state
    else:
        weight = _noise(estimate_covariance(fit).noise_variance) / (POINT_OFFSETS.initial_size * diagonal)
        problem, state = fit.problem.adding(PointOffsets(nodes, weight), fit.state, after=None)
    for _ in range(POINT_OFFSETS.max_rounds):
        fit = solve(problem.replacing(PointOffsets(nodes, weight)), state, COARSE, 10)
        covariance = estimate_covariance(fit)
        squares = problem.layout.local(fit.state.shared).square().sum()
        size = math.sqrt(squares / max(float(covariance.effective_local_count), 1e-9))
        next_weight = _noise(covariance.noise_variance) / max(size, POINT_OFFSETS.min_size * diagonal)
        if not abs(math.log(next_weight / weight)) > 0.1:
            break
        weight = next_weight
        state = fit.state
    return fit


def has_point_errors(fit: Fit) -> bool:
    """Return whether each point has the same error in all views, by a quick score test at three standard deviations."""
    problem, state = fit.problem.adding(PointOffsets(target_nodes(fit.problem.views)), fit.state, after=None)
    equations = problem.normal_equations(state)
    assert equations.local is not None
    assert equations.local_rows is not None
    gradient = equations.local_rows[0, :, -1].view(-1, 3, 1)
    inverse = torch.linalg.pinv(equations.local[0], hermitian=True, rtol=1e-6)
    freedom = float((inverse * equations.local[0]).sum())
    limit = (freedom + 3 * math.sqrt(2 * freedom)) * _noise(estimate_covariance(fit).noise_variance) ** 2
    return bool((gradient.mT @ inverse @ gradient).sum() > limit)
