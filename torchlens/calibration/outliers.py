"""Robust fitting: a soft loss first, then plain least squares without the points and views that are wrong."""

import torch
from torch import Tensor

from torchlens.calibration.screening import MIN_POINTS
from torchlens.calibration.start import LEAST_OUTLIER, median_noise, soft_fit
from torchlens.solver import ROUGH, Fit, Problem, State, solve

# In standard deviations of one coordinate. Gaussian noise seldom passes 5, but good real corners do,
# and keeping them gives a lower error on held-out views.
REJECT_ABOVE = 6.0
# For the survey's lens, which is itself only approximate.
GROSS_ABOVE = 12.0
# A view that loses more than this share of its points is wrong as a whole.
BAD_VIEW_SHARE = 0.5
MAX_ROUNDS = 8


def inliers(errors: Tensor, used: Tensor, threshold: float) -> Tensor:
    """The points within ``threshold`` standard deviations, less every point of a wholly bad view.

    The deviation is the RMS of the points kept, grown from the median: that is as resistant to
    gross errors, and does not mistake real data's heavy tails for them.
    """
    noise = median_noise(errors, used)
    for _ in range(10):
        kept = used & (errors <= max(threshold * noise, LEAST_OUTLIER))
        noise, before = float(errors[kept].square().mean().div(2).sqrt()), noise
        if not noise > 1.01 * before:
            break
    count = kept.sum(-1, keepdim=True)
    return kept & (count >= MIN_POINTS) & (count >= (1 - BAD_VIEW_SHARE) * used.sum(-1, keepdim=True))


def without(problem: Problem, kept: Tensor) -> Problem:
    return problem.but(views=problem.views.weighted(problem.views.weight * kept), loss_scale=None)


def reject(problem: Problem, state: State, kept: Tensor) -> Fit:
    """Fit, reject and readmit until the set of points is stable. ``kept`` is the first screening."""
    used = problem.views.weight > 0
    # Points that the screening doubted get another hearing, if the camera can see them.
    heard = used & kept.any(-1, keepdim=True) & problem.errors(state).isfinite()
    state = soft_fit(without(problem, heard), state).state
    fit = None
    for _ in range(MAX_ROUNDS):
        now = inliers(problem.errors(state), used, REJECT_ABOVE)
        if fit is not None and torch.equal(now, kept):
            break
        kept = now
        fit = solve(without(problem, kept), state, ROUGH / 100, 40)
        state = fit.state
    assert fit is not None
    return fit
