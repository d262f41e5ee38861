"""Getting near the optimum with no guess from the user, and out of a wrong one."""

from torchlens.calibration.start.posing import best_poses, fit_poses, linear_state, reseat, unflipped
from torchlens.calibration.start.seeds import Start, adopt, quick_start, trial_starts
from torchlens.calibration.start.soft import LEAST_OUTLIER, median_noise, soft_fit
from torchlens.calibration.start.surveying import Sketch, survey

__all__ = [
    "LEAST_OUTLIER",
    "Sketch",
    "Start",
    "adopt",
    "best_poses",
    "fit_poses",
    "linear_state",
    "median_noise",
    "quick_start",
    "reseat",
    "soft_fit",
    "survey",
    "trial_starts",
    "unflipped",
]
