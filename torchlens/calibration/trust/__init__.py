"""How far a calibration can be trusted: its uncertainty, its folds, warnings in plain words, and what to do next."""

from torchlens.calibration.trust.accuracy import Accuracy, lit_pixels
from torchlens.calibration.trust.advice import NextView, next_views
from torchlens.calibration.trust.diagnosis import Choices, Evidence, diagnose, neighbour_correlation, undetermined
from torchlens.calibration.trust.folds import FoldBarrier, Folds, find_folds
from torchlens.calibration.trust.uncertainty import Rival, projection_uncertainty

__all__ = [
    "Accuracy",
    "Choices",
    "Evidence",
    "FoldBarrier",
    "Folds",
    "NextView",
    "Rival",
    "diagnose",
    "find_folds",
    "lit_pixels",
    "neighbour_correlation",
    "next_views",
    "projection_uncertainty",
    "undetermined",
]
