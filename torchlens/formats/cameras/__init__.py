"""Camera files: a module per format."""

from torchlens.formats.cameras import colmap, nerfstudio
from torchlens.formats.cameras.colmap import CameraRecord
from torchlens.formats.cameras.common import ORTHONORMAL_TOLERANCE, NotRepresentableError, block_of
from torchlens.formats.cameras.native import save_calibration
from torchlens.formats.cameras.registry import (
    FORMATS,
    STMAP,
    UnusedKeysWarning,
    built,
    convert_camera,
    format_for,
    load_camera,
    save_camera,
    stored_time_offsets,
    unconverted_parts,
    with_stored_uncertainty,
)
from torchlens.formats.cameras.rigs import (
    FORMATS_WITH_A_WORLD,
    RIG_FORMATS,
    NoRig,
    convert_rig,
    is_mainly_one_camera,
    load_rig,
    rig_files,
    rig_format_for,
    rig_outputs,
    save_rig,
)
from torchlens.formats.cameras.stmap import save_stmap
from torchlens.formats.cameras.units import FORMATS_IN_METRES

__all__ = [
    "FORMATS",
    "FORMATS_IN_METRES",
    "FORMATS_WITH_A_WORLD",
    "ORTHONORMAL_TOLERANCE",
    "RIG_FORMATS",
    "STMAP",
    "CameraRecord",
    "NoRig",
    "NotRepresentableError",
    "UnusedKeysWarning",
    "block_of",
    "built",
    "colmap",
    "convert_camera",
    "convert_rig",
    "format_for",
    "is_mainly_one_camera",
    "load_camera",
    "load_rig",
    "nerfstudio",
    "rig_files",
    "rig_format_for",
    "rig_outputs",
    "save_calibration",
    "save_camera",
    "save_rig",
    "save_stmap",
    "stored_time_offsets",
    "unconverted_parts",
    "with_stored_uncertainty",
]
