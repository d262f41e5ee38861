"""KITTI's calib_cam_to_cam.txt. These are the cameras as they took the images, before rectification."""

import re
from functools import partial
from typing import Any

from torchlens.formats.cameras.common import Cameras, pose, rows_of
from torchlens.formats.cameras.unknown_keys import check_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import numbers
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses

_OF_A_CAMERA = re.compile(r"(?:[SKDRT]|[SRP]_rect)_(\d\d)")


def recognises(document: dict[Any, Any]) -> bool:
    return "K_00" in document and "S_00" in document


def _labels(document: dict[Any, Any]) -> list[str]:
    return sorted({match[1] for key in document if (match := _OF_A_CAMERA.fullmatch(str(key)))})


def read(document: dict[Any, Any]) -> Cameras:
    return {label: partial(_camera, document, label) for label in _labels(document)}


def _values(document: dict[Any, Any], key: str, label: str, count: int) -> list[float]:
    return numbers(document.get(f"{key}_{label}"), f"{key}_{label}", count)


def extrinsics(document: dict[Any, Any]) -> dict[str, Poses] | None:
    if "T_00" not in document:
        return None
    return {
        label: pose(f"R_{label}", _values(document, "R", label, 9), _values(document, "T", label, 3))
        for label in _labels(document)
    }


def _camera(document: dict[Any, Any], label: str, hints: Hints) -> Camera:
    # corner_dist is the size of the target's squares.
    check_unknown_keys(document, ["corner_dist", *(key for key in document if _OF_A_CAMERA.fullmatch(str(key)))], hints)
    matrix = _values(document, "K", label, 9)
    size = hints.size(_values(document, "S", label, 2))
    return Camera.from_opencv(rows_of(matrix), _values(document, "D", label, 5), size)
