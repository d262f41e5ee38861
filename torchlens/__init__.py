"""Camera calibration and differentiable lens models in PyTorch.

Names load on first use, so that ``torchlens --help`` does not wait for torch.
"""

from typing import TYPE_CHECKING

from torchlens.lazy import lazy_names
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
        solve_pose,
    )
    from torchlens.calibration.lines import LineCalibration
    from torchlens.checks import check
    from torchlens.data.handheld import Handheld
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
        save_stmap,
    )
    from torchlens.formats.detections import load_observations, load_rig_observations, save_observations
    from torchlens.formats.scenes import load_scene, save_scene
    from torchlens.geometry.camera import Camera
    from torchlens.geometry.poses import Poses
    from torchlens.geometry.rig import Rig
    from torchlens.geometry.scene import Scene
    from torchlens.geometry.stacking import stack
    from torchlens.lines import calibrate_lines

__all__ = [
    "Calibration",
    "CalibrationError",
    "CalibrationWarning",
    "Camera",
    "Handheld",
    "LineCalibration",
    "Observations",
    "Poses",
    "Rig",
    "RigCalibration",
    "Scene",
    "VirtualCamera",
    "VirtualRig",
    "analysis",
    "calibrate",
    "calibrate_lines",
    "calibrate_photos",
    "calibrate_rig",
    "check",
    "compare",
    "convert_camera",
    "convert_rig",
    "detect",
    "evaluate",
    "load_camera",
    "load_observations",
    "load_rig",
    "load_rig_observations",
    "load_scene",
    "models",
    "nn",
    "report",
    "save_calibration",
    "save_camera",
    "save_observations",
    "save_rig",
    "save_scene",
    "save_stmap",
    "solve_pose",
    "stack",
    "targets",
    "training",
]

_MODULES = {
    **dict.fromkeys(("analysis", "models", "nn", "report", "targets", "training"), ""),
    "calibration": "Calibration RigCalibration calibrate calibrate_photos calibrate_rig compare evaluate solve_pose",
    "calibration.lines": "LineCalibration",
    "checks": "check",
    "lines": "calibrate_lines",
    "data.handheld": "Handheld",
    "data.observations": "Observations",
    "data.virtual": "VirtualCamera",
    "data.virtual_rig": "VirtualRig",
    "detection": "detect",
    "errors": "CalibrationError CalibrationWarning",
    "formats.cameras": (
        "convert_camera convert_rig load_camera load_rig save_calibration save_camera save_rig save_stmap"
    ),
    "formats.detections": "load_observations load_rig_observations save_observations",
    "formats.scenes": "load_scene save_scene",
    "geometry.scene": "Scene",
    "geometry.camera": "Camera",
    "geometry.poses": "Poses",
    "geometry.rig": "Rig",
    "geometry.stacking": "stack",
}
__getattr__, __dir__ = lazy_names(__name__, _MODULES)
