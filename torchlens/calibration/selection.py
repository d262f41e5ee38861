"""Cross-validation, and the choice of the simplest model that wins it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration import fitting
from torchlens.calibration.setup import Setup
from torchlens.calibration.start import Sketch, Start, adopt, fit_poses
from torchlens.calibration.trust import find_folds, undetermined
from torchlens.calibration.unfolding import unfold
from torchlens.errors import CalibrationError
from torchlens.models.catalog import Model
from torchlens.solver import ROUGH, Fit, Views, covariance, solve

FOLDS = 4
# More views than this do not change the choice, so an even sample of them is used.
MAX_VIEWS = 48
# A richer model must lower the held-out squared error by this share for each further parameter, and
# by this many standard errors.
WORTHWHILE = 0.01
SIGNIFICANT = 1.5
# Degrees off the axis. Within the first, wide models only repeat the narrow ones, or curl beyond the points; past
# the second, narrow ones have no chance.
NARROW, WIDE = 40.0, 75.0
# A squared error in pixels too small to tell models apart by.
_NEGLIGIBLE = 1e-12


def candidates(widest: float) -> list[Model]:
    """Models that OpenCV or Kalibr can hold; among equally simple ones, the more widely supported first."""
    narrow = [
        Model("pinhole"),
        *(Model("radial", terms=n) for n in (1, 2)),
        Model("radial", terms=2, tangential=True),
    ]
    narrow += [Model(name) for name in ("brown", "opencv8", "opencv12")]
    wide = [
        Model("fisheye"),
        Model("eucm"),
        Model("double_sphere"),
        Model("unified", terms=2, tangential=True),
    ]
    if widest <= NARROW:
        return narrow
    return narrow + wide if widest < WIDE else wide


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


class Entry(NamedTuple):
    setup: Setup
    fit: Fit
    errors: Tensor

    def is_determined(self) -> bool:
        return not undetermined(self.fit, self.fit.problem.layout.named(covariance(self.fit).diagonal(0, 1, 2).sqrt()))

    def clearly_beats(self, other: "Entry") -> bool:
        """On held-out points, by more than chance and by enough to matter."""
        if not other.errors.isfinite().all():
            return bool(self.errors.isfinite().all())
        # Ratios keep one hard view from deciding alone, either way.
        gains = ((other.errors + _NEGLIGIBLE) / (self.errors + _NEGLIGIBLE)).log()
        sure = gains.mean() > SIGNIFICANT * gains.std() / math.sqrt(len(gains))
        margin = WORTHWHILE * max(len(self.fit.problem.layout.columns) - len(other.fit.problem.layout.columns), 1)
        return bool(sure and (self.errors + _NEGLIGIBLE).sum() < (1 - margin) * other.errors.sum())


class Choice(NamedTuple):
    model: Model
    start: Start  # for all the views
    reason: str


def _folded(fit: Fit, monotonic: bool) -> tuple[Fit, bool]:
    """The fit to judge, and whether it is no camera or folds among the points."""
    if not fitting.is_camera(fit):
        return fit, True
    fit, folds = unfold(fit, True) if monotonic else (fit, find_folds(fit.problem, fit.state))
    return fit, folds.in_data or not fitting.is_camera(fit)


def choose(setup: Setup, sketch: Sketch) -> Choice:
    """Fit every candidate to a sample of the views, and take the simplest that no other clearly beats."""
    used = (setup.views.weight[0] > 0).any(-1).nonzero()[:, 0]
    sample = used[setup.views.views(used).spread(MAX_VIEWS)]
    views, sampled = setup.views.views(sample), sketch.views(sample)
    entries, folding, failure = [], [], None
    for model in candidates(views.widest(sampled.state)):
        trial = replace(setup, model=model, views=views)
        try:
            trial.check()
            fit = fitting.best_fit(adopt(trial, sampled), ROUGH / 10, 40)
        except CalibrationError as error:
            failure = failure or error
            continue
        fit, folded = _folded(fit, setup.options.monotonic)
        if folded:
            folding.append(model.name)
        else:
            entries.append(Entry(trial, fit, held_out(fit)))
    if not entries:
        raise failure or CalibrationError("No model fits these views without folding. Check the points' numbering.")

    # Terms that cancel each other among the points need not do so beyond them.
    determined = [entry for entry in entries if entry.is_determined()] or entries
    loose = [entry.setup.model.name for entry in entries if not any(entry is each for each in determined)]
    entries = determined
    entries.sort(key=lambda entry: len(entry.fit.problem.layout.columns))
    # The lowest total can never be beaten, so there is always one.
    chosen = next(entry for entry in entries if not any(other.clearly_beats(entry) for other in entries))
    scores = ", ".join(f"{entry.setup.model.name} {rms(entry.errors, views):.3f}" for entry in entries)
    unit = "views" if len(sample) >= FOLDS else "points"
    reason = (
        f"Chose {chosen.setup.model.name}: the simplest model that no other clearly beats on held-out {unit}. "
        f"Held-out RMS in pixels: {scores}."
    )
    if folding:
        reason += f" Passed over, as they fold among the points: {', '.join(folding)}."
    if loose:
        reason += f" Passed over, as the points do not determine them: {', '.join(loose)}."
    # All views start from the sample's camera, with the sketch's poses refined under it.
    problem = replace(setup, model=chosen.setup.model).problem(chosen.fit.values)
    state = fit_poses(problem, [sketch.state._replace(shared=chosen.fit.state.shared)], ROUGH)[0]
    return Choice(chosen.setup.model, Start(problem, state), reason)
