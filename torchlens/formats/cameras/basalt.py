"""Basalt's calibration JSON: any number of cameras, each with its pose on the IMU."""

from functools import partial
from typing import Any

from torchlens import limits
from torchlens.errors import CalibrationError, unknown
from torchlens.formats.cameras.common import Cameras, block_of, build, named, quaternion_pose
from torchlens.formats.cameras.unknown_keys import check_unknown_keys, refuse_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import as_name, numbers
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.brown import opencv_terms, radial_terms

_INTRINSICS = ("fx", "fy", "cx", "cy")
# The projection, its coefficients' names in the file, and the distortion.
_MODELS: dict[str, tuple[str, tuple[str, ...], dict[str, str]]] = {
    "pinhole": ("perspective", (), {}),
    "pinhole-radtan8": ("perspective", (), opencv_terms(8)),
    "kb4": ("equidistant", (), radial_terms(4)),
    "ds": ("double_sphere", ("xi", "alpha"), {}),
    "eucm": ("eucm", ("alpha", "beta"), {}),
    "ucm": ("eucm", ("alpha",), {}),  # The same, with a beta of 1.
    "fov": ("fov", ("w",), {}),
}


def recognises(document: dict[Any, Any]) -> bool:
    return isinstance(document.get("value0"), dict) and isinstance(document["value0"].get("intrinsics"), list)


def _per_camera(document: dict[Any, Any], key: str) -> list[Any]:
    values = document["value0"].get(key)
    count = len(document["value0"]["intrinsics"])
    if not isinstance(values, list) or len(values) != count or count > limits.KEYS:
        raise CalibrationError(f"{key} needs an entry for each of its {count} cameras.")
    return values


def read(document: dict[Any, Any]) -> Cameras:
    entries = zip(_per_camera(document, "intrinsics"), _per_camera(document, "resolution"))
    return {f"cam{number}": partial(_camera, document["value0"], *entry) for number, entry in enumerate(entries)}


def extrinsics(document: dict[Any, Any]) -> dict[str, Poses] | None:
    if "T_imu_cam" not in document["value0"]:
        return None
    return {f"cam{number}": _pose(entry).inverse() for number, entry in enumerate(_per_camera(document, "T_imu_cam"))}


def _pose(entry: Any) -> Poses:
    *translation, x, y, z, w = named(block_of(entry, "T_imu_cam"), ("px", "py", "pz", "qx", "qy", "qz", "qw"))
    return quaternion_pose("T_imu_cam", (w, x, y, z), translation)


def _camera(whole: Any, entry: Any, resolution: Any, hints: Hints) -> Camera:
    model = as_name(block_of(entry, "Each of intrinsics").get("camera_type"))
    if model not in _MODELS:
        raise unknown("camera_type", model, _MODELS)
    (projection, flattening, terms) = _MODELS[model]
    values = block_of(entry.get("intrinsics"), "intrinsics")
    check_unknown_keys(block_of(whole, "value0"), (), None)
    check_unknown_keys(entry, ("camera_type", "intrinsics"), hints)
    # rpmax is where the lens folds, which a camera finds for itself.
    refuse_unknown_keys(values, (*_INTRINSICS, *flattening, *terms, "rpmax"))
    flat = named(values, flattening) + ([1.0] if model == "ucm" else [])
    size = hints.size(numbers(resolution, "resolution", 2))
    return build(named(values, _INTRINSICS), size, terms, named(values, list(terms)), projection, flat)
