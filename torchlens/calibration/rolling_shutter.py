"""Deciding whether a video has a rolling shutter, and in which direction its rows are read."""

from dataclasses import dataclass, replace

from torchlens.calibration.initialization import InitialGuess
from torchlens.calibration.model_selection import fit_flexible_lens
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.uncertainty import independent_groups
from torchlens.errors import CalibrationError
from torchlens.solver import READOUT, ReadoutDirection, estimate_covariance, jackknife_covariance


@dataclass(frozen=True)
class ShutterOptions:
    """The evidence that a rolling shutter needs.

    Attributes:
        min_significance: The readout must be this many standard deviations from zero.
        readout_range: In frames. A shorter one is within the errors of the velocities, and a sensor cannot take much
            longer than one frame.
        rotated_gain: A readout along the image's columns is believed only if it lowers the squared error this many
            times as much as one along its rows.
        max_views: The decision is made on a sample of this many views.
    """

    min_significance: float = 3.5
    readout_range: tuple[float, float] = (0.03, 1.3)
    rotated_gain: float = 1.2
    max_views: int = 60


SHUTTER = ShutterOptions()


def select_shutter(setup: ModelSetup, guess: InitialGuess) -> tuple[ReadoutDirection | None, InitialGuess]:
    """Return the direction of the readout, or None for a global shutter, and the guess with the readout in it."""
    wanted = setup.options.rolling_shutter
    if wanted is False or setup.views.motion is None:
        return None, guess
    index = setup.views.sample_index(SHUTTER.max_views)[0]
    index = index[(setup.views.weight[0, index] > 0).any(-1)]
    neutral = replace(setup.options, fixed=(), initial=None, pupil=None)
    sample = ModelSetup.create(setup.views.select_views(index), setup.image_size, replace(neutral, model="auto"))
    try:
        still = fit_flexible_lens(sample, guess.select_views(index))
    except CalibrationError:
        return "down" if wanted else None, guess
    by_rows, by_columns = (still.refitted(replace(still.setup, shutter=each)) for each in ("down", "right"))
    is_rotated = still.fit.cost - by_columns.fit.cost > SHUTTER.rotated_gain * (still.fit.cost - by_rows.fit.cost)
    fit = by_columns.fit if is_rotated else by_rows.fit
    readout = fit.values[READOUT]
    column = fit.problem.layout.index(READOUT)
    variance = jackknife_covariance(fit, estimate_covariance(fit), independent_groups(fit)).shared[0, column, column]
    low, high = SHUTTER.readout_range
    if not max(low, SHUTTER.min_significance * float(variance.sqrt())) < abs(readout) < high:
        return "down" if wanted else None, guess
    directions: tuple[ReadoutDirection, ...] = ("right", "left") if is_rotated else ("down", "up")
    return directions[readout < 0], guess._replace(others={**guess.others, READOUT: abs(readout)})
