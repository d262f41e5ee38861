"""Camera calibration and differentiable lens models in PyTorch.

Names load on first use, so that ``torchlens --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchlens.version import __version__ as __version__

if TYPE_CHECKING:
    from torchlens import analysis, models, nn, report, targets, training
    from torchlens.calibration import (
        Calibration,
        RigCalibration,
        calibrate,
        calibrate_photos,
        calibrate_rig,
        compare,
        evaluate,
    )
    from torchlens.data.observations import Observations
    from torchlens.data.virtual import VirtualCamera
    from torchlens.data.virtual_rig import VirtualRig
    from torchlens.detection import detect
    from torchlens.errors import CalibrationError, CalibrationWarning
    from torchlens.formats.cameras import (
        convert_camera,
        convert_rig,
        load_camera,
        load_rig,
        save_calibration,
        save_camera,
        save_rig,
    )
    from torchlens.formats.detections import load_observations, load_rig_observations, save_observations
    from torchlens.geometry.camera import Camera
    from torchlens.geometry.poses import Poses
    from torchlens.geometry.resection import solve_pose
    from torchlens.geometry.rig import Rig
    from torchlens.geometry.stacking import stack

__all__ = [
    "Calibration",
    "CalibrationError",
    "CalibrationWarning",
    "Camera",
    "Observations",
    "Poses",
    "Rig",
    "RigCalibration",
    "VirtualCamera",
    "VirtualRig",
    "analysis",
    "calibrate",
    "calibrate_photos",
    "calibrate_rig",
    "compare",
    "convert_camera",
    "convert_rig",
    "detect",
    "evaluate",
    "load_camera",
    "load_observations",
    "load_rig",
    "load_rig_observations",
    "models",
    "nn",
    "report",
    "save_calibration",
    "save_camera",
    "save_observations",
    "save_rig",
    "solve_pose",
    "stack",
    "targets",
    "training",
]

_MODULES = ("analysis", "models", "nn", "report", "targets", "training")
_HOMES = {
    "Calibration": "calibration",
    "CalibrationError": "errors",
    "CalibrationWarning": "errors",
    "Camera": "geometry.camera",
    "Observations": "data.observations",
    "Poses": "geometry.poses",
    "Rig": "geometry.rig",
    "RigCalibration": "calibration",
    "VirtualCamera": "data.virtual",
    "VirtualRig": "data.virtual_rig",
    "calibrate": "calibration",
    "calibrate_photos": "calibration",
    "calibrate_rig": "calibration",
    "compare": "calibration",
    "convert_camera": "formats.cameras",
    "convert_rig": "formats.cameras",
    "detect": "detection",
    "evaluate": "calibration",
    "load_camera": "formats.cameras",
    "load_observations": "formats.detections",
    "load_rig": "formats.cameras",
    "load_rig_observations": "formats.detections",
    "save_calibration": "formats.cameras",
    "save_camera": "formats.cameras",
    "save_observations": "formats.detections",
    "save_rig": "formats.cameras",
    "solve_pose": "geometry.resection",
    "stack": "geometry.stacking",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f"torchlens.{name}")
    elif name in _HOMES:
        value = getattr(import_module(f"torchlens.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'torchlens' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return list(__all__)
