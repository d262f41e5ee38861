"""A lens from straight lines, with no target: the plumb-line method. Start reading at ``steps.py``."""

from torchlens.calibration.lines.result import Line, LineCalibration
from torchlens.calibration.lines.sources import LineSet
from torchlens.calibration.lines.steps import lens_from_lines
from torchlens.calibration.lines.uncertainty import homography_errors
