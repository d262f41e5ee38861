"""What else might be true of a finished fit: other models that fit as well, and extras that it lacks."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchlens.calibration import fitting
from torchlens.calibration.choice import extras
from torchlens.calibration.choice.lenses import is_determined
from torchlens.calibration.choice.validation import chance, rms
from torchlens.calibration.plan import Plan
from torchlens.calibration.setup import Setup
from torchlens.calibration.trust import Rival, find_folds
from torchlens.solver import ROUGH, Fit, covariance, solve

# A model fits as well if its squared error is within this many units of chance.
AS_WELL = 6.0
# One that curls must fit better, by this many units more than its further parameters would give by chance.
REASON = 4.0
# Extras are looked for if neighbouring errors are this alike, in this many views at most, and are worth a warning if
# they leave less than this share of the held-out RMS.
ALIKE, MAX_VIEWS, CLEARLY = 0.15, 32, 0.85
_ADVICE = {
    extras.SHAPE: ("the target is bent or stretched", "target_warp=true"),
    extras.PUPIL: ("the lens's pupil moves, so that near and far scenes need different cameras", "pupil=true"),
}


def rivals(plan: Plan, fit: Fit) -> Iterator[Rival]:
    """Those of the plan's that fit the final points as well."""
    if not plan.rivals:
        return
    final, first = fit.values, fit.problem.stages[0]
    stages = {name: value for name, value in final.items() if name not in fit.problem.camera.names}
    own_cost, unit = float(fit.normal.view_costs.sum()), chance(fit)
    for setup, values in plan.rivals:
        problem = replace(setup, views=fit.problem.views).problem(values)
        state = fit.state._replace(shared=problem.layout.vector({**values, **stages}, fit.state.shared))
        if first.local:
            problem, state = problem.adding(first, state, after=None, initial=final)
        other = solve(problem.freeing(problem.layout.columns), state, ROUGH, 8)
        gain = (own_cost - float(other.normal.view_costs.sum())) / unit
        if fitting.is_camera(other) and gain > -AS_WELL and _is_credible(other, fit, gain):
            size = len(problem.camera.names)
            own = covariance(other)[0, :size, :size]
            with torch.inference_mode(False):
                camera = problem.camera_at(other.state.shared[0].clone()).requires_grad_(False)
                rival = Rival(_name(setup, plan.setup), camera, own.clone())
            yield rival


def _name(rival: Setup, chosen: Setup) -> str:
    more = {
        "a shape": rival.shape is not None and chosen.shape is None,
        "a pupil": rival.pupil and not chosen.pupil,
        "a richer pupil": chosen.pupil and rival.options.fixed != chosen.options.fixed,
    }
    return " with ".join([rival.model.name, *(name for name in more if more[name])])


def _is_credible(rival: Fit, chosen: Fit, gain: float) -> bool:
    """Parameters that the points leave open can take any course beyond them, which says nothing of the lens.

    So such a rival must not fold, and must have a reason to curl.
    """
    if is_determined(rival):
        return True
    folds = find_folds(rival.problem, rival.state)
    if folds.in_data or folds.in_lit_image:
        return False
    more = len(rival.problem.layout.columns) - len(chosen.problem.layout.columns)
    return not folds.curls(rival.problem.camera.image_size) or gain > max(more, 0) + REASON


def missing_extras(plan: Plan, fit: Fit, correlation: float) -> str | None:
    """A warning, if a named model would clearly gain from a shape or a pupil that the user did not rule out."""
    options, count = plan.setup.options, len(plan.observations)
    if (
        plan.automatic
        or correlation < ALIKE
        or count < extras.LEAST_VIEWS
        or None not in (options.target_warp, options.pupil)
    ):
        return None
    shape, sample = plan.possible_shape(), fit.problem.views.spread(MAX_VIEWS)
    problem = fit.problem.but(views=fit.problem.views.views(sample))
    part = fit._replace(problem=problem, state=fit.state.views(sample))
    scores = extras.scores(part, extras.undecided(plan.setup, shape), shape)
    best = scores.best(chance(part))
    before, after = (rms(scores.errors[each], problem.views) for each in (frozenset(), best))
    if not after < CLEARLY * before or before < 0.01:
        return None
    causes, cures = zip(*(_ADVICE[name] for name in _ADVICE if name in best))
    return (
        f"It seems that {' and '.join(causes)}, which biases the camera by more than its stated errors. "
        f"Add {' '.join(cures)}: on held-out views the RMS falls from {before:.2f} to {after:.2f} px."
    )
