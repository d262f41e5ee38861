"""Outlier rejection: a robust loss first, then plain least squares without the wrong points and views."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.calibration.screening import SCREENING
from torchlens.errors import CalibrationError
from torchlens.numerics.devices import nanmedian
from torchlens.solver import COARSE, Fit, Problem, State, solve


@dataclass(frozen=True)
class OutlierOptions:
    """Thresholds of outlier rejection. A sigma is the standard deviation of the noise in one pixel coordinate.

    Attributes:
        sigmas: The reprojection error of an outlier. Gaussian noise seldom passes 5, but good real corners do, and
            keeping them lowers the error on held-out views.
        gross_sigmas: The same under the initial guess, whose lens is only approximate.
        min_error: In pixels. No point with a smaller error is an outlier, however clean the other points are.
        cauchy_sigmas: The scale of the robust Cauchy loss.
        min_inlier_share: A view that keeps a smaller share of its points is wrong as a whole.
        max_rounds: The most rounds of rejecting and refitting.
    """

    sigmas: float = 6.0
    gross_sigmas: float = 12.0
    min_error: float = 0.1
    cauchy_sigmas: float = 3.0
    min_inlier_share: float = 0.5
    max_rounds: int = 8


OUTLIERS = OutlierOptions()
# The median length of a 2-D Gaussian error whose coordinates have a standard deviation of 1.
RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


def _median_noise(errors: Tensor, used: Tensor) -> float:
    """Return the noise per coordinate, from the median error of the best trial.

    Errors follow Rayleigh's distribution.
    """
    median = nanmedian(torch.where(used, errors, torch.nan).flatten(1)).min()
    return float(median) / RAYLEIGH_MEDIAN


def fit_robustly(problem: Problem, state: State) -> Fit:
    """Minimise the Cauchy loss, and reduce its scale as the errors shrink."""
    scale = math.inf
    for _ in range(4):
        noise = _median_noise(problem.errors(state), problem.views.weight > 0)
        next_scale = max(OUTLIERS.cauchy_sigmas * noise, OUTLIERS.min_error)
        if next_scale > 0.7 * scale:
            break
        scale = min(next_scale, 1e9)
        fit = solve(problem.replace(loss_scale=scale), state, 10 * COARSE, 12)
        state = fit.state
    return fit


def find_inliers(problem: Problem, state: State, sigmas: float, threshold: float | None = None) -> Tensor:
    """Return the points within ``sigmas``, or within ``threshold`` pixels, without any point of a wrong view.

    The noise is the RMS of the inliers, iterated from the median. That resists gross errors as well as the median
    does, and does not mistake the heavy tails of real data for outliers.
    """
    errors = problem.errors(state)
    used = problem.views.weight > 0
    if threshold is not None:
        kept = used & (errors <= threshold * problem.views.weight)
    else:
        noise = _median_noise(errors, used)
        for _ in range(10):
            kept = used & (errors <= max(sigmas * noise, OUTLIERS.min_error))
            previous = noise
            noise = float(errors[kept].square().mean().div(2).sqrt())
            if not noise > 1.01 * previous:
                break
    count = kept.sum(-1, keepdim=True)
    needed = (OUTLIERS.min_inlier_share * used.sum(-1, keepdim=True)).clamp(min=SCREENING.min_planar_points)
    return kept & (count >= needed)


def _with_points(problem: Problem, kept: Tensor) -> Problem:
    return problem.replace(views=problem.views.weighted(problem.views.weight * kept), loss_scale=None)


def reject_outliers(problem: Problem, state: State, kept: Tensor, threshold: float | None) -> Fit:
    """Fit, reject and readmit points until the inliers are stable. ``kept`` is the result of an earlier screening."""
    # The robust fit also takes the points that the screening rejected, if the camera can project them.
    candidates = kept.any(-1, keepdim=True) & problem.errors(state).isfinite()
    fit = fit_robustly(_with_points(problem, candidates), state)
    for round_number in range(OUTLIERS.max_rounds):
        inliers = find_inliers(problem, fit.state, OUTLIERS.sigmas, threshold)
        if round_number > 0 and torch.equal(inliers, kept):
            break
        if threshold is not None and 2 * inliers.any(-1).sum() < (problem.views.weight > 0).any(-1).sum():
            raise CalibrationError(
                f"outlier_threshold={threshold:g} rejects most of the views, because their reprojection errors are "
                "larger. Raise it, or leave it out so that it follows the noise."
            )
        kept = inliers
        fit = solve(_with_points(problem, kept), fit.state, COARSE / 100, 40)
    return fit
