"""Calibration as a Lightning loop: for logs, checkpoints, other optimisers, your own loss, and DDP."""

from torchlens.training.checkpoints import camera_from_checkpoint, rig_from_checkpoint
from torchlens.training.data import CalibrationData
from torchlens.training.loop import fit, make_trainer
from torchlens.training.module import CalibrationModule

__all__ = [
    "CalibrationData",
    "CalibrationModule",
    "camera_from_checkpoint",
    "fit",
    "make_trainer",
    "rig_from_checkpoint",
]
