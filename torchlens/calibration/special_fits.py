"""Fits that are no ordinary calibration: many trials at once, and a model fitted to another camera's rays."""

from typing import Any

from torch import Tensor

from torchlens.calibration import fitting, start
from torchlens.calibration.setup import Options, Setup
from torchlens.calibration.unfolding import unfold
from torchlens.data.observations import Observations
from torchlens.models.catalog import Model
from torchlens.solver import Fit, State, ViewPose, Views, solve

TRIAL_ITERATIONS = 100
# A slow trial creeps along a flat valley, and is often among the worst, so to drop it would flatter the model. It
# goes on for this many steps, to each of these tolerances in turn. The last is still far inside the noise.
PATIENCE = ((400, 1e-9), (1500, 1e-7))


def fit_trials(observations: Observations, trials: int, model: Model, **options: Any) -> Fit:
    """Plain least squares on equal, consecutive groups of views, each with a camera of its own."""
    size = observations.image_size
    setup = Setup(model, Views.of(observations, trials), size, Options.of(model, size, robust=False, **options))
    setup.check(setup.views.weight.amax(0, keepdim=True))
    fit = start.unflipped(solve(*start.trial_starts(setup), max_iterations=TRIAL_ITERATIONS), TRIAL_ITERATIONS)
    for steps, tolerance in PATIENCE:
        slow = (~fit.converged & fit.normal.cost.isfinite()).nonzero()[:, 0]
        if len(slow):
            fit = fit.with_trials(slow, solve(fit.problem.trials(slow), fit.state.trials(slow), tolerance, steps))
    return fit


def fit_rays(rays: Views, size: tuple[int, int], matrix: Tensor, model: Model, rotate: bool, **options: Any) -> Fit:
    """The lens that best takes rays to their pixels without folding, starting from a camera ``matrix``."""
    setup = Setup(model, rays, size, Options.of(model, size, robust=False, **options))
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    sketch = start.Sketch(fx, fy, cx, cy, State.unturned(rays.u.new_zeros(1, 0)))
    starts = [
        start.Start(problem.replacing(ViewPose(translates=False)).but(move_poses=rotate), state)
        for problem, state in start.adopt(setup, sketch)
    ]
    return unfold(fitting.reframe(setup, fitting.best_fit(starts)), False)[0]
