"""Calibration as a Lightning loop: for logs, checkpoints, other optimisers, your own loss, and DDP."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchlens.training.checkpoints import camera_from_checkpoint, rig_from_checkpoint

if TYPE_CHECKING:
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

# These import Lightning, which takes seconds.
_HOMES = {"CalibrationData": "data", "CalibrationModule": "module", "fit": "loop", "make_trainer": "loop"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlens.training' has no attribute {name!r}")
    return getattr(import_module(f"torchlens.training.{_HOMES[name]}"), name)
