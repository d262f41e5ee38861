"""Giving each point of the target an offset of its own."""

import math

import torch
from torch import Tensor

from torchlens.solver import ROUGH, Fit, Offsets, Views, distinct, solve, spread

# What a point is first expected to be off by, and the least, as shares of the target's diagonal.
EXPECTED, LEAST = 3e-4, 1e-6
LEAST_NOISE = 1e-6  # pixels
MOST_ROUNDS = 5


def _nodes(views: Views) -> Tensor:
    return distinct((views.points + views.centroid[..., None]).mT[views.weight > 0])


def with_offsets(fit: Fit, views: Views) -> Fit:
    """The fit with an offset for each point of ``views``.

    Offsets are drawn towards zero by the pixels' noise over their own typical size. Both of those are estimated from
    the fit, again and again (MacKay's evidence rule), so a true board gets none and a poor one is followed.
    """
    nodes = _nodes(views)
    size = float((nodes.amax(0) - nodes.amin(0)).norm())
    noise = max(float(spread(fit).noise.sqrt()), LEAST_NOISE)
    problem, state = fit.problem.adding(Offsets(nodes, noise / (EXPECTED * size)), fit.state, after=None)
    for _ in range(MOST_ROUNDS):
        fit = solve(problem, state, ROUGH, 10)
        found, before = spread(fit), problem.stages[0].stiffness
        typical = math.sqrt(problem.layout.local(fit.state.shared).square().sum() / max(float(found.settled), 1e-9))
        stiffness = max(float(found.noise.sqrt()), LEAST_NOISE) / max(typical, LEAST * size)
        if not abs(math.log(stiffness / before)) > 0.1:
            break
        problem, state = problem.replacing(Offsets(nodes, stiffness)), fit.state
    return fit


def offsets_show(fit: Fit) -> bool:
    """Whether each point errs the same way from view to view by more than chance: a quick test, before a slow one."""
    problem, state = fit.problem.adding(Offsets(_nodes(fit.problem.views)), fit.state, after=None)
    normal = problem.normal(state)
    assert normal.local is not None
    assert normal.local_rows is not None
    slope = normal.local_rows[0, :, -1].view(-1, 3, 1)
    inverse = torch.linalg.pinv(normal.local[0], hermitian=True, rtol=1e-6)
    gain, freedom = (slope.mT @ inverse @ slope).sum(), float((inverse * normal.local[0]).sum())
    return bool(gain > (freedom + 3 * math.sqrt(2 * freedom)) * max(float(spread(fit).noise), LEAST_NOISE**2))
