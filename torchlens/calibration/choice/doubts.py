"""What else might be true of a finished fit: other models that fit as well, and extras that it lacks."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchlens.calibration import fitting
from torchlens.calibration.choice import extras
from torchlens.calibration.choice.validation import chance, rms
from torchlens.calibration.plan import Plan
from torchlens.calibration.trust import Rival
from torchlens.solver import ROUGH, Fit, covariance, solve

# A model fits as well if its squared error is within this many units of chance.
AS_WELL = 6.0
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
    limit = float(fit.normal.view_costs.sum()) + AS_WELL * chance(fit)
    for setup, values in plan.rivals:
        problem = replace(setup, views=fit.problem.views).problem(values)
        state = fit.state._replace(shared=problem.layout.vector({**values, **stages}, fit.state.shared))
        if first.local:
            problem, state = problem.adding(first, state, after=None, initial=final)
        other = solve(problem.freeing(problem.layout.columns), state, ROUGH, 8)
        if fitting.is_camera(other) and other.normal.view_costs.sum() <= limit:
            size = len(problem.camera.names)
            own = covariance(other)[0, :size, :size]
            with torch.inference_mode(False):
                camera = problem.camera_at(other.state.shared[0].clone()).requires_grad_(False)
                rival = Rival(setup.model.name, camera, own.clone())
            yield rival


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
