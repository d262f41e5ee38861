"""Fitting a lens again so that it does not fold."""

import math

import numpy as np

from torchlens.calibration.trust import FoldBarrier, Folds, find_folds
from torchlens.solver import Fit, State, solve

# How far the constraint is pushed past a fold in each round.
ADVANCE = 1.12
MAX_ROUNDS = 20


def _undistorted(fit: Fit) -> State:
    layout = fit.problem.layout
    free = [name for name in fit.problem.camera.distortion.names if layout.is_free(name)]
    return fit.state._replace(shared=layout.put(fit.state.shared, free, 0.0))


def unfold(fit: Fit, monotonic: bool) -> tuple[Fit, Folds]:
    """The best fit that does not fold within the data or, if ``monotonic``, the image."""
    folds = find_folds(fit.problem, fit.state)
    problem, reach = fit.problem, folds.data_angles
    # Heavy enough to compete with the errors, and raised in each round.
    weight = 0.3 * math.sqrt(fit.cost + 0.01 * problem.views.u.numel())
    for attempt in range(MAX_ROUNDS):
        if not (folds.in_data or (monotonic and folds.in_image)):
            break
        reach = np.maximum(reach, 1.02 * folds.data_angles)
        if monotonic and not folds.in_data:
            reach = np.maximum(reach, ADVANCE * folds.image_angles)
        barrier = FoldBarrier(problem, reach, folds.data_angles, weight)
        constrained = problem.but(penalties=(*problem.penalties, barrier))
        start = fit.state
        if folds.in_data and attempt % 3 == 0:
            # A pole cannot be walked out through the data, so the lens starts again from nothing.
            start = solve(constrained.but(move_poses=False), _undistorted(fit), 1e-4, 20).state
        again = solve(constrained, start, 1e-7)
        if not again.cost < math.inf:
            break
        fit, weight = again, weight * 1.3
        folds = find_folds(fit.problem, fit.state)
    return fit, folds
