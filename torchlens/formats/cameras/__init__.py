"""Camera files: a module per format."""

from torchlens.formats.cameras.native import save_calibration
from torchlens.formats.cameras.registry import (
    FORMATS,
    convert_camera,
    format_for,
    load_camera,
    save_camera,
    stored_time_offsets,
    with_stored_uncertainty,
)
from torchlens.formats.cameras.rigs import (
    RIG_FORMATS,
    NoRig,
    convert_rig,
    load_rig,
    rig_files,
    rig_format_for,
    save_rig,
)

__all__ = [
    "FORMATS",
    "RIG_FORMATS",
    "NoRig",
    "convert_camera",
    "convert_rig",
    "format_for",
    "load_camera",
    "load_rig",
    "rig_files",
    "rig_format_for",
    "save_calibration",
    "save_camera",
    "save_rig",
    "stored_time_offsets",
    "with_stored_uncertainty",
]
