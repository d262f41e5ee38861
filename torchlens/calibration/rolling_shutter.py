"""Deciding whether a video has a rolling shutter, and in which direction its rows are read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchlens.calibration.initialization import InitialGuess
from torchlens.calibration.model_selection import fit_flexible_lens
from torchlens.calibration.outliers import OUTLIERS, find_inliers, fit_robustly
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.uncertainty import independent_groups
from torchlens.errors import CalibrationError
from torchlens.solver import COARSE, READOUT, Fit, ReadoutDirection, estimate_covariance, jackknife_covariance, solve


@dataclass(frozen=True)
class ShutterOptions:
    """The evidence that a rolling shutter needs.

    Attributes:
        min_significance: The readout must be this many standard deviations from zero.
        readout_range: In frames. A shorter one is within the errors of the velocities, and a sensor cannot take much
            longer than one frame.
        rotated_gain: A readout along the image's columns is believed only if it lowers the median squared error this
            many times as much as one along its rows.
    """

    min_significance: float = 3.5
    readout_range: tuple[float, float] = (0.03, 1.3)
    rotated_gain: float = 1.2


SHUTTER = ShutterOptions()


class Shutter(NamedTuple):
    direction: ReadoutDirection | None  # None for a global shutter
    guess: InitialGuess  # with the readout in it
    inliers: Tensor  # the points that are no gross outliers under it


def select_shutter(setup: ModelSetup, guess: InitialGuess) -> Shutter:
    """Decide on a flexible lens. The points of ``setup`` must have been screened for gross outliers."""
    wanted = setup.options.rolling_shutter
    unchanged = Shutter("down" if wanted else None, guess, setup.views.weight > 0)
    if wanted is False or setup.views.motion is None:
        return unchanged
    neutral = replace(setup.options, model="auto", fixed=(), initial=None, pupil=None)
    try:
        still = fit_flexible_lens(ModelSetup.create(setup.views, setup.image_size, neutral), guess)
    except CalibrationError:
        return unchanged
    # That screening was lenient, since it took the rolling shutter's errors for noise.
    fits = [_robustly(still.refitted(replace(still.setup, shutter=each)).fit) for each in ("down", "right")]
    without, by_rows, by_columns = map(_median_square, (still.fit, *fits))
    is_rotated = without - by_columns > SHUTTER.rotated_gain * max(without - by_rows, 0)
    problem, state = fits[is_rotated].problem, fits[is_rotated].state
    inliers = find_inliers(problem, state, OUTLIERS.gross_sigmas)
    problem = problem.replace(views=problem.views.weighted(problem.views.weight * inliers), loss_scale=None)
    fit = solve(problem, state, COARSE, 10)
    readout = fit.values[READOUT]
    column = problem.layout.index(READOUT)
    variance = jackknife_covariance(fit, estimate_covariance(fit), independent_groups(fit)).shared[0, column, column]
    low, high = SHUTTER.readout_range
    if not max(low, SHUTTER.min_significance * float(variance.sqrt())) < abs(readout) < high:
        return unchanged
    directions: tuple[ReadoutDirection, ...] = ("right", "left") if is_rotated else ("down", "up")
    better = InitialGuess.from_fit(fit)._replace(others={READOUT: abs(readout)})
    return Shutter(directions[readout < 0], better, inliers if setup.options.robust else unchanged.inliers)


def _robustly(fit: Fit) -> Fit:
    return fit_robustly(fit.problem, fit.state)


def _median_square(fit: Fit) -> float:
    return float(fit.problem.errors(fit.state)[fit.problem.views.weight > 0].median()) ** 2
