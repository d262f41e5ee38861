"""Open3D's pinhole cameras. Their matrices go column by column, and they have no distortion."""

from functools import partial
from typing import Any

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, block_of, build, named, transposed
from torchlens.formats.cameras.unknown_keys import check_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import maybe_numbers, numbers
from torchlens.geometry.camera import Camera

_SIZE = ("width", "height")


def recognises(document: dict[Any, Any]) -> bool:
    if document.get("class_name") in ("PinholeCameraParameters", "PinholeCameraTrajectory"):
        return True
    matrix = maybe_numbers(document.get("intrinsic_matrix")) or []
    return "width" in document and len(matrix) == 9 and matrix[2] == matrix[5] == 0 and any(matrix[6:8])


def read(document: dict[Any, Any]) -> Cameras:
    """A trajectory is one moving camera, unless its intrinsics change."""
    steps = document.get("parameters", [document])
    if not isinstance(steps, list) or not 0 < len(steps) <= limits.CAMERAS:
        raise CalibrationError("parameters must be a list of cameras.")
    entries = [block_of(step, "Each of parameters").get("intrinsic", step) for step in steps]
    count = 1 if all(entry == entries[0] for entry in entries) else len(entries)
    return {str(number): partial(_camera, steps[number]) for number in range(count)}


def _camera(step: dict[Any, Any], hints: Hints) -> Camera:
    entry = block_of(step.get("intrinsic", step), "intrinsic")
    check_unknown_keys(step | entry, ("intrinsic", "intrinsic_matrix", "depth_scale", *_SIZE), hints)
    fx, skew, cx, below, fy, cy, *last = transposed(numbers(entry.get("intrinsic_matrix"), "intrinsic_matrix", 9))
    if [below, *last] != [0, 0, 0, 1]:
        raise CalibrationError("Its intrinsic_matrix does not go column by column, as Open3D's does.")
    return build([fx, fy, cx, cy, skew], hints.size(named(entry, _SIZE)), {}, [])
