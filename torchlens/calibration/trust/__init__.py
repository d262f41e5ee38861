"""How far a calibration can be trusted: its uncertainty, its folds, and warnings in plain words."""

from torchlens.calibration.trust.diagnosis import Evidence, diagnose, undetermined
from torchlens.calibration.trust.folds import FoldBarrier, Folds, find_folds
from torchlens.calibration.trust.uncertainty import projection_uncertainty

__all__ = ["Evidence", "FoldBarrier", "Folds", "diagnose", "find_folds", "projection_uncertainty", "undetermined"]
