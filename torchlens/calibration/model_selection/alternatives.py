"""Alternative models: those that fit the final points as well as the selected one. They widen its uncertainty."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torchlens.calibration.initialization import is_physical
from torchlens.calibration.model_selection.cross_validation import effective_variance
from torchlens.calibration.model_selection.selection import Selection
from torchlens.calibration.monotonicity import find_folds
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.uncertainty import Rival, is_camera_determined
from torchlens.solver import COARSE, Fit, estimate_covariance, solve


@dataclass(frozen=True)
class AlternativeOptions:
    """Which models count as alternatives. Both margins are in effective variances.

    Attributes:
        margin: A model fits as well if its squared error is at most this much higher.
        divergent_gain: A model that diverges when extrapolated must fit better, by this much more than its further
            parameters would gain by chance.
    """

    margin: float = 6.0
    divergent_gain: float = 4.0


ALTERNATIVES = AlternativeOptions()


def fit_alternatives(selection: Selection, selected: ModelSetup, fit: Fit, inflation: float) -> Iterator[Rival]:
    """Fit the selection's alternatives to the final points, and yield those that fit as well.

    Their covariances are those from the noise, times the selected model's variance ``inflation``.
    """
    first_stage = fit.problem.stages[0]
    final_values = fit.values
    corrections = {name: value for name, value in final_values.items() if name not in fit.problem.camera.names}
    variance = effective_variance(fit)
    for setup, values in selection.alternatives:
        problem = setup.with_views(fit.problem.views).problem(values)
        state = fit.state._replace(shared=problem.layout.vector({**values, **corrections}, fit.state.shared))
        if first_stage.local:
            problem, state = problem.adding(first_stage, state, after=None, initial=final_values)
        other = solve(problem.freeing(problem.layout.columns), state, COARSE, 8)
        gain = float(fit.equations.view_costs.sum() - other.equations.view_costs.sum()) / variance
        if is_physical(other) and gain > -ALTERNATIVES.margin and _is_plausible(other, fit, gain):
            rows = [problem.layout.index(name) for name in problem.camera.names]
            covariance = inflation * estimate_covariance(other).shared[0, rows][:, rows]
            with torch.inference_mode(False):
                camera = problem.camera_at(other.state.shared[0].clone()).requires_grad_(False)
                alternative = Rival(_name(setup, selected), camera, covariance.clone())
            yield alternative


def _name(alternative: ModelSetup, selected: ModelSetup) -> str:
    more = {
        "board deformation": alternative.deformation is not None and selected.deformation is None,
        "a bend for each view": alternative.view_bend is not None and selected.view_bend is None,
        "a moving entrance pupil": alternative.pupil and not selected.pupil,
        "a second pupil term": selected.pupil and alternative.fixed != selected.fixed,
    }
    return " with ".join([alternative.model.name, *(name for name in more if more[name])])


def _is_plausible(alternative: Fit, selected: Fit, gain: float) -> bool:
    """A model with undetermined parameters can extrapolate in any way, which says nothing about the real lens.

    So such a model counts only if it does not fold, and does not diverge without fitting better.
    """
    if is_camera_determined(alternative):
        return True
    folds = find_folds(alternative.problem, alternative.state)
    if folds.in_data or folds.in_image_circle:
        return False
    more = max(len(alternative.problem.layout.columns) - len(selected.problem.layout.columns), 0)
    return not folds.diverges(alternative.problem.camera.image_size) or gain > more + ALTERNATIVES.divergent_gain
