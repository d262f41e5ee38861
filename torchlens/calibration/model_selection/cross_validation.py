"""Cross-validation: the one scorer of models, and the test of whether one score is significantly lower than another."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.correlation import neighbour_correlation
from torchlens.calibration.initialization import refine_poses
from torchlens.solver import COARSE, Fit, Problem, State, Views, schur_complement, shuffle_keys, solve


@dataclass(frozen=True)
class CrossValidationOptions:
    """How models are scored and compared. Gains are in units of :func:`effective_variance`.

    Attributes:
        folds: The number of folds where leave-one-out cannot be used. With fewer views, points are held out instead.
        max_elements: Leave-one-out stores a matrix for each view, and is used if they have at most this many elements.
        min_gain: How much a richer model must lower the held-out squared error.
        gain_per_parameter: The further gain that each further parameter needs, up to ``max_parameters`` of them.
        standard_errors: The views must agree on the gain by this many standard errors.
        decisive_gain: They need not, if the gain is this many times what is required, and most views share it.
        max_correlation: Neighbouring residuals count as no more correlated than this, which bounds the variance.
    """

    folds: int = 4
    max_elements: int = 30_000_000
    min_gain: float = 3.0
    gain_per_parameter: float = 0.5
    max_parameters: int = 20
    standard_errors: float = 1.0
    decisive_gain: float = 10.0
    max_correlation: float = 0.85


CROSS_VALIDATION = CrossValidationOptions()
# A squared error, in pixels, that is too small to tell models apart.
_NEGLIGIBLE = 1e-9


def cross_validate(fit: Fit, k_fold: bool = False) -> Tensor:
    """Return the squared reprojection error of each view when the camera is fitted without it.

    The method is leave-one-view-out, to first order. K-fold cross-validation with full refits takes its place for point
    offsets, for very large problems, and on request. With too few views, the errors are those of groups of points.
    """
    layout = fit.problem.layout
    count = fit.problem.views.u.shape[1]
    is_too_large = count * len(layout.columns) ** 2 > CROSS_VALIDATION.max_elements
    if count < CROSS_VALIDATION.folds:
        return _k_fold_by_points(fit)
    if k_fold or layout.moves_local or is_too_large:
        return _k_fold_by_views(fit)
    return LeaveOneOut.from_state(fit.problem, fit.state).errors()


def held_out_rms(errors: Tensor, views: Views) -> float:
    """Return the RMS reprojection error in pixels, from the result of :func:`cross_validate` on these views."""
    return math.sqrt(errors.sum() / views.weight.square().sum())


def _fit_folds(fit: Fit, fold: Tensor, count: int) -> tuple[State, Tensor]:
    """Refit without each fold, as one batch. Also return the mask of what each refit has left out."""
    views = fit.problem.views
    left_out = fold == torch.arange(count, device=fold.device)[:, None, None]
    training = views.repeated(count).weighted(views.weight * ~left_out)
    return solve(fit.problem.replace(views=training), fit.state.repeated(count), COARSE, 15).state, left_out


def _k_fold_by_views(fit: Fit) -> Tensor:
    views = fit.problem.views
    fold = views.sample_index(views.u.shape[1])[0].argsort() % CROSS_VALIDATION.folds
    shared = _fit_folds(fit, fold[:, None], CROSS_VALIDATION.folds)[0].shared[fold]
    start = fit.state.as_trials()._replace(shared=shared)
    return refine_poses(fit.problem.replace(views=views.as_trials()), [start], COARSE)[1].flatten()


def _k_fold_by_points(fit: Fit) -> Tensor:
    views = fit.problem.views
    count = 2 * CROSS_VALIDATION.folds
    rank = (shuffle_keys(views.u[0], views.v[0]) + (views.weight[0] == 0)).argsort(-1).argsort(-1)
    state, left_out = _fit_folds(fit, rank % count, count)
    return (fit.problem.replace(views=views.repeated(count)).errors(state).square() * left_out).sum((1, 2))


class LeaveOneOut(NamedTuple):
    """Each view's normal equations with its pose eliminated. From them, leaving a view out is one small solve."""

    problem: Problem
    state: State
    by_view: Tensor  # (V, F + 1, F + 1)
    total: Tensor  # their sum, with the penalties

    @classmethod
    def from_state(cls, problem: Problem, state: State) -> "LeaveOneOut":
        problem = problem.freeing(problem.layout.columns)
        separate = problem.replace(views=problem.views.as_trials(), penalties=())
        by_view = schur_complement(separate, separate.normal_equations(state.as_trials())).matrix
        return cls(problem, state, by_view, by_view.sum(0) + problem.penalty_equations(state.shared)[0])

    def errors(self, zeroed: Collection[str] = ()) -> Tensor:
        """Return each view's squared error when the others are fitted, with the parameters ``zeroed`` fixed at 0."""
        layout = self.problem.layout
        names = [name for name, *_ in layout.columns]
        free = [column for column, name in enumerate(names) if name not in zeroed]
        step = torch.nn.functional.pad(-layout.take(self.state.shared[0], *names), (0, 1), value=1.0)
        step[free] = 0
        others = self.total - self.by_view
        scale = self.total.diagonal()[free].clamp(min=1e-100).rsqrt()
        matrix = others[:, free][:, :, free] * scale * scale[:, None]
        matrix.diagonal(dim1=1, dim2=2).add_(1e-11)
        steps = step.repeat(len(others), 1)
        steps[:, free] = -torch.linalg.solve_ex(matrix, (others[:, free] @ step) * scale)[0] * scale
        return (steps[:, None] @ self.by_view @ steps[..., None]).flatten().clamp(min=0).nan_to_num(torch.inf)


def effective_variance(fit: Fit) -> float:
    """Return the effective noise variance: the squared error that one useless parameter is expected to remove.

    For independent errors that is the variance of the noise. Real errors are correlated, and then it is larger.
    """
    views = fit.problem.views
    residuals = fit.problem.residuals(fit.state)[0]
    correlation = min(max(neighbour_correlation(views, residuals), 0), CROSS_VALIDATION.max_correlation)
    count = int((views.weight > 0).sum())
    freedom = max(2 * count - 6 * views.u.shape[1] - len(fit.problem.layout.columns), count / 2)
    variance = float((residuals * views.weight[0, ..., None]).square().sum()) / freedom
    return variance * (1 + correlation) / (1 - correlation) + _NEGLIGIBLE


def is_significantly_lower(
    errors: Tensor, other: Tensor, variance: float, parameters: int, penalty: float = 0.0
) -> bool:
    """Return whether the held-out ``errors`` beat the ``other`` ones, at the cost of so many more ``parameters``.

    ``variance`` is the :func:`effective_variance`, and ``penalty`` is a further gain to require, in that unit.
    """
    if not other.isfinite().all():
        return bool(errors.isfinite().all())
    options = CROSS_VALIDATION
    gain = float(other.sum() - errors.sum())
    required = variance * (
        options.min_gain + penalty + options.gain_per_parameter * min(max(parameters, 0), options.max_parameters)
    )
    # Ratios keep one difficult view from deciding alone, either way.
    ratios = ((other + _NEGLIGIBLE) / (errors + _NEGLIGIBLE)).log()
    views_agree = bool(ratios.mean() > options.standard_errors * ratios.std() / math.sqrt(len(ratios)))
    return gain > required and (views_agree or (gain > options.decisive_gain * required and bool(ratios.median() > 0)))
