"""Camera files: a module per format."""

from torchlens.formats.cameras import colmap, nerfstudio
from torchlens.formats.cameras.colmap import CameraRecord
from torchlens.formats.cameras.common import ORTHONORMAL_TOLERANCE, NotRepresentableError, block_of
from torchlens.formats.cameras.native import save_calibration
from torchlens.formats.cameras.registry import (
    FORMATS,
    built,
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
    "ORTHONORMAL_TOLERANCE",
    "RIG_FORMATS",
    "CameraRecord",
    "NoRig",
    "NotRepresentableError",
    "block_of",
    "built",
    "colmap",
    "convert_camera",
    "convert_rig",
    "format_for",
    "load_camera",
    "load_rig",
    "nerfstudio",
    "rig_files",
    "rig_format_for",
    "save_calibration",
    "save_camera",
    "save_rig",
    "stored_time_offsets",
    "with_stored_uncertainty",
]
