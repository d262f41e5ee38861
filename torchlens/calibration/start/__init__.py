"""Getting near the optimum with no guess from the user, and out of a wrong one."""

from torchlens.calibration.start.linear_pose import flipped
from torchlens.calibration.start.posing import (
    best_poses,
    both_ways,
    fit_poses,
    linear_state,
    may_flip,
    reseat,
    unflipped,
)
from torchlens.calibration.start.seeds import Start, adopt, quick_start, trial_starts, values_from_afar
from torchlens.calibration.start.soft import LEAST_OUTLIER, median_noise, soft_fit
from torchlens.calibration.start.surveying import Sketch, survey

__all__ = [
    "LEAST_OUTLIER",
    "Sketch",
    "Start",
    "adopt",
    "best_poses",
    "both_ways",
    "fit_poses",
    "flipped",
    "linear_state",
    "may_flip",
    "median_noise",
    "quick_start",
    "reseat",
    "soft_fit",
    "survey",
    "trial_starts",
    "unflipped",
    "values_from_afar",
]
