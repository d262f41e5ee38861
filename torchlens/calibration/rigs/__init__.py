"""Several cameras at once. ``pipeline.py`` has the steps on one page."""

from torchlens.calibration.rigs.conclusion import conclude_rig
from torchlens.calibration.rigs.evaluation import evaluate, rig_errors
from torchlens.calibration.rigs.matching import Match
from torchlens.calibration.rigs.photos import calibrate_rig, matched, observe_rig, with_rig_photographs
from torchlens.calibration.rigs.pipeline import begin_rig, quickly_rig, rig_from_afar, settle_rig
from torchlens.calibration.rigs.plan import RigPlan, choices_by_camera, one_width
from torchlens.calibration.rigs.result import RigCalibration

__all__ = [
    "Match",
    "RigCalibration",
    "RigPlan",
    "begin_rig",
    "calibrate_rig",
    "choices_by_camera",
    "conclude_rig",
    "evaluate",
    "matched",
    "observe_rig",
    "one_width",
    "quickly_rig",
    "rig_errors",
    "rig_from_afar",
    "settle_rig",
    "with_rig_photographs",
]
