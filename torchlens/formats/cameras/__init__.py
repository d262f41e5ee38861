"""Camera files: a module per format."""

from torchlens.formats.cameras.native import save_calibration
from torchlens.formats.cameras.registry import FORMATS, convert_camera, format_for, load_camera, save_camera

__all__ = ["FORMATS", "convert_camera", "format_for", "load_camera", "save_calibration", "save_camera"]
