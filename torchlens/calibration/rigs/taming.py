"""Plain starts for cameras that their views hardly determine.

Such a lens trades its principal point against its distortion and its place in the rig, along a valley with several
optima. Its own fit can have ended anywhere in that valley, with poses that agree with no other camera's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torchlens.calibration import fitting, start
from torchlens.calibration.rigs.plan import RigPlan
from torchlens.calibration.rigs.roster import rig_of
from torchlens.calibration.setup import Setup
from torchlens.solver import ROUGH, Fit, RigProblem, State, covariance, solve

# A principal point whose standard deviation passes this share of the diagonal is hardly determined.
UNSURE_CENTRE = 0.005
# The plain lens stands in only if its squared error is within this many times the full one's.
AS_GOOD = 4.0
# Further starts put the principal point this many standard deviations along its valley, either way.
FURTHER = 2.0
BETTER = 1e-5


def _is_unsure(std: Mapping[str, float], setup: Setup, prefix: str = "") -> bool:
    return not max(std[f"{prefix}cx"], std[f"{prefix}cy"]) < UNSURE_CENTRE * math.hypot(*setup.image_size)


def _std(fit: Fit) -> dict[str, float]:
    return fit.problem.layout.named(covariance(fit).diagonal(0, 1, 2).sqrt())


def tamed(setup: Setup, fit: Fit) -> Fit:
    """The fit itself, or else one with square pixels, a centred principal point and one term of distortion."""
    if setup.model.distortion.free_form or not _is_unsure(_std(fit), setup):
        return fit
    held = (*setup.options.fixed, "cx", "cy", *setup.model.distortion.names[1:])
    options = replace(setup.options, fixed=held, square_pixels=setup.square or not {"fx", "fy"} & set(held))
    plain = replace(setup, views=fit.problem.views, options=options, shape=None, pupil=False)
    other = solve(*start.trial_starts(plain), ROUGH, 40)
    if not fitting.is_camera(other):
        return fit
    other = start.reseat(other, ROUGH)
    return other if other.cost < AS_GOOD * fit.cost and fitting.is_camera(other) else fit


def has_cameras(fit: Fit) -> bool:
    values = fit.values
    return fit.cost < math.inf and all(values[f"{b.label}.{f}"] > 0 for b in rig_of(fit).blocks for f in ("fx", "fy"))


def released(problem: RigProblem, state: State, starts: Mapping[str, Fit]) -> Fit:
    """The rig's fit, which first holds whatever the cameras' ``starts`` held."""
    held = {
        f"{name}.{key}"
        for name, own in starts.items()
        for key in own.problem.camera.names
        if not own.problem.layout.is_free(key)
    }
    tame = [group for group in problem.layout.columns if held.isdisjoint(group)]
    if len(tame) < len(problem.layout.columns):
        state = solve(problem.freeing(tame), state, 10 * ROUGH, 30).state
    return solve(problem, state, ROUGH / 100, 100)


def restarted(rig: RigPlan, fit: Fit, cameras: Sequence[str]) -> Fit:
    """Start these cameras' principal points, if still unsure, further along their valleys, and keep what is better."""
    if not cameras:
        return fit
    problem, layout, std = rig_of(fit), fit.problem.layout, _std(fit)
    for name in cameras:
        plan = rig.plans[name]
        if not _is_unsure(std, plan.setup, f"{name}."):
            continue
        for key, side in zip((f"{name}.cx", f"{name}.cy"), plan.setup.image_size):
            for step in (sign * min(FURTHER * max(std[key], 0.02 * side), side / 4) for sign in (1, -1) if std[key]):
                state = fit.state._replace(shared=layout.put(fit.state.shared, [key], fit.values[key] + step))
                state = solve(problem.freeing(g for g in layout.columns if key not in g), state, 10 * ROUGH, 6).state
                other = solve(problem, state, ROUGH / 100, 25)
                if other.cost < (1 - BETTER) * fit.cost and has_cameras(other):
                    fit = other
    return fit
