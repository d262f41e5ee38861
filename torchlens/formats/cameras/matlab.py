"""MATLAB's camera, intrinsics or stereo parameters through ``jsonencode``.

Its size is (rows, columns), and its first pixel's centre is (1, 1). Its older names are for row vectors, so
IntrinsicMatrix and RotationOfCamera2 are transposed.
"""

import math
from functools import partial
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, block_of, build, pose, transposed
from torchlens.formats.cameras.unknown_keys import check_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import numbers
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.brown import opencv_terms, radial_terms

ORIGIN = 1.0
_PAIR = {"1": "CameraParameters1", "2": "CameraParameters2"}
_LENS = ("RadialDistortion", "TangentialDistortion", "DistortionCoefficients")
_KEYS = ("K", "IntrinsicMatrix", "FocalLength", "PrincipalPoint", "Skew", "ImageSize", "Intrinsics", *_LENS)


def recognises(document: dict[Any, Any]) -> bool:
    return any(key in document for key in ("RadialDistortion", "CameraParameters1")) or (
        "PrincipalPoint" in document and "ImageSize" in document
    )


def read(document: dict[Any, Any]) -> Cameras:
    if _PAIR["1"] not in document:
        return {"0": partial(_camera, document)}
    return {label: partial(_camera, block_of(document.get(key), key)) for label, key in _PAIR.items()}


def extrinsics(document: dict[Any, Any]) -> dict[str, Poses] | None:
    if "RotationOfCamera2" in document:
        rotation = transposed(numbers(document["RotationOfCamera2"], "RotationOfCamera2", 9))
        translation = numbers(document.get("TranslationOfCamera2"), "TranslationOfCamera2", 3)
    elif "PoseCamera2" in document:
        block = block_of(document["PoseCamera2"], "PoseCamera2")
        rotation, translation = numbers(block.get("R"), "R", 9), numbers(block.get("Translation"), "Translation", 3)
    else:
        return None
    return {"1": pose("", (0, 0, 0)), "2": pose("The second camera's rotation", rotation, translation)}


def _matrix(entry: dict[Any, Any]) -> list[float]:
    """The file may give it in three ways, which must agree."""
    forms = {}
    if "K" in entry:
        forms["K"] = numbers(entry["K"], "K", 9)
    if "IntrinsicMatrix" in entry:
        forms["IntrinsicMatrix"] = transposed(numbers(entry["IntrinsicMatrix"], "IntrinsicMatrix", 9))
    if "FocalLength" in entry or not forms:
        (fx, fy), (cx, cy) = (numbers(entry.get(key), key, 2) for key in ("FocalLength", "PrincipalPoint"))
        forms["FocalLength"] = [fx, numbers(entry.get("Skew", 0), "Skew", 1)[0], cx, 0, fy, cy, 0, 0, 1]
    (name, matrix), *others = forms.items()
    if [matrix[3], *matrix[6:]] != [0, 0, 0, 1]:
        raise CalibrationError(
            f"Its {name} is not laid out as MATLAB's, so its first pixel may not be MATLAB's either."
        )
    for other, values in others:
        if not all(math.isclose(a, b, abs_tol=0.01) for a, b in zip(matrix, values)):
            raise CalibrationError(f"Its {name} and its {other} give different cameras.")
    return matrix


def _camera(entry: dict[Any, Any], hints: Hints) -> Camera:
    is_fisheye = "RadialDistortion" not in entry and "DistortionCoefficients" in entry
    check_unknown_keys(
        entry, [key for key in _KEYS if key not in _LENS or is_fisheye == (key == "DistortionCoefficients")], hints
    )
    fx, skew, cx, _, fy, cy, *_ = _matrix(entry)
    size = hints.size(numbers(entry.get("ImageSize", []), "ImageSize", 0, 2)[::-1] or None)
    if is_fisheye:
        projection = "equidistant"
        terms = radial_terms(4)
        k = numbers(entry[_LENS[2]], _LENS[2], 4)
    else:
        radial = numbers(entry.get("RadialDistortion"), "RadialDistortion", 2, 3, 6)
        tangential = numbers(entry.get("TangentialDistortion", [0, 0]), "TangentialDistortion", 2)
        k = [*radial[:2], *tangential, *radial[2:]]
        projection = "perspective"
        terms = opencv_terms(len(k))
    return build([fx, fy, cx, cy, skew], size, terms, k, projection, origin=ORIGIN)
