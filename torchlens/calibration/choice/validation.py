"""Errors on views that a fit has not seen, and how large a difference between two such errors has to be."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.start import fit_poses
from torchlens.solver import ROUGH, Fit, Problem, State, Views, eliminate, solve

FOLDS = 4
# A model must lower the held-out squared error by this many units of chance, and more for each further parameter.
HURDLE, PER_PARAMETER, MOST_PARAMETERS = 3.0, 0.5, 20
# The views must agree on a gain by this many standard errors, unless it is this many times the hurdle.
AGREEMENT, OVERWHELMING = 1.0, 10.0
# Neighbouring errors count as no more alike than this.
MOST_CORRELATION = 0.85
# A squared error in pixels too small to tell models apart by.
_NEGLIGIBLE = 1e-9


def held_out(fit: Fit) -> Tensor:
    """The squared error of each group of points when it is left out of the camera's fit.

    The groups are the views, whose poses are then refitted. With fewer than four views, they are
    interleaved subsets of the points instead. All folds are solved as one batch.
    """
    problem, views = fit.problem, fit.problem.views
    count, points = views.u.shape[1:]
    by_view = count >= FOLDS
    device, total = views.u.device, FOLDS if by_view else 2 * FOLDS
    group = (
        torch.arange(count, device=device)[:, None]
        if by_view
        else (torch.arange(points, device=device) * 0.618034 % 1 * total).long()
    )
    left_out = group % total == torch.arange(total, device=device)[:, None, None]
    training = views.repeated(total).weighted(views.weight * ~left_out)
    state = solve(problem.but(views=training), fit.state.repeated(total), ROUGH, 15).state
    if not by_view:
        return (problem.but(views=views.repeated(total)).errors(state).square() * left_out).sum((1, 2))
    alone = fit.state.separated()._replace(shared=state.shared[group[:, 0] % total])
    return fit_poses(problem.but(views=views.separated()), [alone], ROUGH)[1].flatten()


def rms(errors: Tensor, views: Views) -> float:
    """In pixels, from the squared errors that :func:`held_out` gives for these views."""
    return math.sqrt(errors.sum() / views.weight.square().sum())


class ViewEquations(NamedTuple):
    """Each view's normal equations with its pose taken out, from which leaving it out is one small solve."""

    problem: Problem
    state: State
    views: Tensor  # (V, F + 1, F + 1)
    total: Tensor  # with the penalties

    @classmethod
    def of(cls, problem: Problem, state: State) -> "ViewEquations":
        problem = problem.freeing(problem.layout.columns)
        apart = problem.but(views=problem.views.separated(), penalties=())
        views = eliminate(apart, apart.normal(state.separated())).matrix
        return cls(problem, state, views, views.sum(0) + problem.penalty_normal(state.shared)[0])

    def held_out(self, without: Collection[str] = ()) -> Tensor:
        """To first order, each view's squared error when the others are fitted. Names ``without`` are held at zero."""
        layout = self.problem.layout
        names = [name for name, *_ in layout.columns]
        free = [column for column, name in enumerate(names) if name not in without]
        step = torch.nn.functional.pad(-layout.take(self.state.shared[0], *names), (0, 1), value=1.0)
        step[free] = 0
        others = self.total - self.views
        scale = self.total.diagonal()[free].clamp(min=1e-100).rsqrt()
        matrix = others[:, free][:, :, free] * scale * scale[:, None]
        matrix.diagonal(dim1=1, dim2=2).add_(1e-11)
        steps = step.repeat(len(others), 1)
        steps[:, free] = -torch.linalg.solve_ex(matrix, (others[:, free] @ step) * scale)[0] * scale
        return (steps[:, None] @ self.views @ steps[..., None]).flatten().clamp(min=0).nan_to_num(torch.inf)


def chance(fit: Fit) -> float:
    """How much squared error one idle parameter removes.

    That is the noise's variance if errors are independent. Real ones are not, and then a parameter removes more.
    """
    views = fit.problem.views
    errors = (fit.problem.residuals(fit.state) * views.weight[..., None])[0]
    squared, count = float(errors.square().sum()), int((views.weight > 0).sum())
    alike = min(max(float((errors[:, 1:] * errors[:, :-1]).sum()) / max(squared, 1e-300), 0), MOST_CORRELATION)
    freedom = max(2 * count - 6 * views.u.shape[1] - len(fit.problem.layout.columns), count / 2)
    return squared / freedom * (1 + alike) / (1 - alike) + _NEGLIGIBLE


def clearly_lower(errors: Tensor, other: Tensor, unit: float, parameters: int, handicap: float = 0.0) -> bool:
    """Whether held-out ``errors`` beat the ``other`` ones, at a cost of so many more ``parameters``.

    ``unit`` is :func:`chance`, and ``handicap`` is in that unit.
    """
    if not other.isfinite().all():
        return bool(errors.isfinite().all())
    gain = float(other.sum() - errors.sum())
    hurdle = unit * (HURDLE + handicap + PER_PARAMETER * min(max(parameters, 0), MOST_PARAMETERS))
    # Ratios keep one hard view from deciding alone, either way.
    ratios = ((other + _NEGLIGIBLE) / (errors + _NEGLIGIBLE)).log()
    agreed = bool(ratios.mean() > AGREEMENT * ratios.std() / math.sqrt(len(ratios)))
    return gain > hurdle and (agreed or (gain > OVERWHELMING * hurdle and bool(ratios.median() > 0)))
