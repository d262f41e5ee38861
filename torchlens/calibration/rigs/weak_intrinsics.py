"""Cameras whose own views hardly determine their intrinsics.

The principal point of such a camera is strongly correlated with its distortion and its extrinsics, and the cost has
several local minima in that direction. Its separate fit may have ended in any of them, with poses that agree with no
other camera's. So it starts from a simpler model, and its principal point is later restarted on both sides.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torchlens.calibration.initialization import batch_start, is_physical, resolve_flips
from torchlens.calibration.job import Job
from torchlens.calibration.setup import ModelSetup
from torchlens.solver import COARSE, Fit, RigProblem, State, solve, standard_deviations


@dataclass(frozen=True)
class WeakIntrinsicsOptions:
    """Settings for weakly determined cameras.

    Attributes:
        max_centre_std: A principal point is weak if its standard deviation passes this share of the diagonal.
        max_cost_ratio: The simpler model is used only if its squared error is within this many times the full model's.
        restart_distance: A restart moves the principal point by this many standard deviations.
        min_gain: A restart is kept if it lowers the cost by this share, which is above the solver's tolerance.
    """

    max_centre_std: float = 0.005
    max_cost_ratio: float = 4.0
    restart_distance: float = 2.0
    min_gain: float = 1e-5


WEAK_INTRINSICS = WeakIntrinsicsOptions()


def _is_weak(std: Mapping[str, float], setup: ModelSetup, prefix: str = "") -> bool:
    return not max(std[f"{prefix}cx"], std[f"{prefix}cy"]) < WEAK_INTRINSICS.max_centre_std * math.hypot(
        *setup.image_size
    )


def simplify_if_weak(setup: ModelSetup, fit: Fit) -> Fit:
    """Return the fit itself, or else one with square pixels, a centred principal point and one distortion term."""
    if setup.model.distortion.free_form or not _is_weak(standard_deviations(fit), setup):
        return fit
    fixed = setup.fixed.union(("cx", "cy"), setup.model.distortion.names[1:])
    options = replace(setup.options, square_pixels=setup.square_pixels or fixed.isdisjoint(("fx", "fy")))
    simple = replace(setup, views=fit.problem.views, options=options, fixed=fixed, deformation=None, pupil=False)
    other = solve(*batch_start(simple), COARSE, 40)
    if not is_physical(other):
        return fit
    other = resolve_flips(other, COARSE)
    return other if other.cost < WEAK_INTRINSICS.max_cost_ratio * fit.cost and is_physical(other) else fit


def fit_in_two_stages(problem: RigProblem, state: State, starts: Mapping[str, Fit]) -> Fit:
    """Fit the rig, first with the parameters fixed that the cameras' ``starts`` had fixed, and then with all free."""
    fixed = {
        f"{name}.{key}"
        for name, fit in starts.items()
        for key in fit.problem.camera.names
        if not fit.problem.layout.is_free(key)
    }
    free = [group for group in problem.layout.columns if fixed.isdisjoint(group)]
    if len(free) < len(problem.layout.columns):
        state = solve(problem.freeing(free), state, 10 * COARSE, 30).state
    return solve(problem, state, COARSE / 100, 100)


def restart_principal_points(job: Job, fit: Fit, cameras: Sequence[str]) -> Fit:
    """Restart the principal points of these cameras on both sides, if they are still weak, and keep the best fit."""
    std = standard_deviations(fit) if cameras else {}
    problem = fit.problem
    layout = fit.problem.layout
    for name in cameras:
        setup = job.cameras[name].setup
        if not _is_weak(std, setup, f"{name}."):
            continue
        for key, side in zip((f"{name}.cx", f"{name}.cy"), setup.image_size):
            distance = min(WEAK_INTRINSICS.restart_distance * max(std[key], 0.02 * side), side / 4)
            for step in (distance, -distance) if std[key] else ():
                state = fit.state._replace(shared=layout.put(fit.state.shared, [key], fit.values[key] + step))
                others_free = problem.freeing(group for group in layout.columns if key not in group)
                other = solve(problem, solve(others_free, state, 10 * COARSE, 6).state, COARSE / 100, 25)
                if other.cost < (1 - WEAK_INTRINSICS.min_gain) * fit.cost and is_physical(other):
                    fit = other
    return fit
