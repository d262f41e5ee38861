"""From observations to a camera: what to fit, and in what order. ``pipeline.py`` has the steps on one page."""

from torchlens.calibration.comparison import Comparison, compare
from torchlens.calibration.conclusion import conclude
from torchlens.calibration.contest import Contest
from torchlens.calibration.evaluation import pose_errors
from torchlens.calibration.photos import calibrate_photos, observe_photos, with_photographs
from torchlens.calibration.pipeline import announce, begin, calibrate, from_afar, quickly, settle
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import MAX_LISTED, Calibration
from torchlens.calibration.rigs import RigCalibration, calibrate_rig, evaluate
from torchlens.calibration.screening import usable
from torchlens.calibration.setup import ModelLike, as_model, check_choices, comparable_values
from torchlens.calibration.special_fits import fit_rays, fit_trials
from torchlens.calibration.trust import NextView

__all__ = [
    "MAX_LISTED",
    "Calibration",
    "Comparison",
    "Contest",
    "ModelLike",
    "NextView",
    "Plan",
    "RigCalibration",
    "announce",
    "as_model",
    "begin",
    "calibrate",
    "calibrate_photos",
    "calibrate_rig",
    "check_choices",
    "comparable_values",
    "compare",
    "conclude",
    "evaluate",
    "fit_rays",
    "fit_trials",
    "from_afar",
    "observe_photos",
    "pose_errors",
    "quickly",
    "settle",
    "usable",
    "with_photographs",
]
