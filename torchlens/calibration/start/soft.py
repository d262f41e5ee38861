"""A fit that wrong points cannot drag far, for use before it is known which they are."""

import math

import torch
from torch import Tensor

from torchlens.solver import ROUGH, Fit, Problem, State, solve

CAUCHY_SCALE = 3.0
# No detector is wrong by less than this many pixels, however clean the rest of the data.
LEAST_OUTLIER = 0.1
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


def median_noise(errors: Tensor, used: Tensor) -> float:
    """The noise per coordinate, from the median error of the best trial."""
    return float(torch.where(used, errors, torch.nan).flatten(1).nanmedian(1).values.min()) / _RAYLEIGH_MEDIAN


def soft_fit(problem: Problem, state: State) -> Fit:
    """Minimise Cauchy's loss, narrowing it as the errors shrink."""
    used, scale = problem.views.weight > 0, math.inf
    for _ in range(4):
        wanted = max(CAUCHY_SCALE * median_noise(problem.errors(state), used), LEAST_OUTLIER)
        if wanted > 0.7 * scale:
            break
        scale = min(wanted, 1e9)
        fit = solve(problem.but(loss_scale=scale), state, 10 * ROUGH, 12)
        state = fit.state
    return fit
