"""OpenCV's FileStorage, as YAML or XML (and JSON, for reading)."""

import re
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, fitting, intrinsics, no_model
from torchlens.formats.documents import listing, number, numbers, written
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.geometry.opencv import LENGTHS
from torchlens.models.brown import opencv_terms, radial_terms

# Key names vary between programs. These match them in lower case, without punctuation.
_SIDE = r"(left|right|\d*)"
_MATRIX = re.compile(rf"{_SIDE}(?:cameramatrix|intrinsics?(?:matrix)?|cameramat|mtx|k|m){_SIDE}")
_DISTORTION = re.compile(
    rf"{_SIDE}(?:distortion(?:coefficients|coeffs?|vector)?|dist(?:coefficients|coeffs?|coefs?)?|d){_SIDE}"
)
_SIZES = ("imagesize", "cameraresolution", "resolution", "imgsize", "size")
_FISHEYE_MODELS = ("fisheye", "equidistant", "kannalabrandt")


def _plain(key: Any) -> str:
    return re.sub(r"[^a-z0-9]", "", str(key).lower())


def from_xml(element: Element) -> Any:
    """The same values that the YAML form would give."""
    if len(element) == 0:
        return (element.text or "").strip().strip('"')
    if all(child.tag == "_" for child in element):
        return [from_xml(child) for child in element]
    return {child.tag: from_xml(child) for child in element}


def _labelled(pattern: re.Pattern[str], document: dict[Any, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in document.items():
        if (match := pattern.fullmatch(_plain(key))) and (isinstance(value, dict | list) or " " in str(value)):
            if (label := match[1] + match[2]) in found:
                raise CalibrationError(f"Both {found[label]} and {key} could be meant. Remove one.")
            found[label] = key
    return found


def recognises(document: dict[Any, Any]) -> bool:
    return bool(_labelled(_MATRIX, document))


def read(document: dict[Any, Any]) -> Cameras:
    lenses = _labelled(_DISTORTION, document)
    return {
        label or "0": partial(_camera, document, key, lenses.get(label))
        for label, key in _labelled(_MATRIX, document).items()
    }


def _size(document: dict[str, Any]) -> list[float] | None:
    for prefix in ("image", ""):
        if f"{prefix}width" in document:
            return [number(document.get(prefix + side), f"The image {side}") for side in ("width", "height")]
    for key in _SIZES:
        if key in document:
            value = document[key]
            return _size(value) if isinstance(value, dict) and "width" in value else numbers(value, "The image size", 2)
    return None


def _camera(document: dict[Any, Any], matrix_key: Any, lens_key: Any, hints: Hints) -> Camera:
    plain = {_plain(key): value for key, value in document.items()}
    matrix = numbers(document[matrix_key], matrix_key, 9)
    if lens_key is None:
        raise CalibrationError(
            f"It has {matrix_key}, but no distortion_coefficients. Add them, as zeros if there are none."
        )
    k = numbers(document[lens_key], lens_key, 0, *LENGTHS)
    fisheye = hints.fisheye
    if "fisheyemodel" in plain:
        fisheye = _plain(plain["fisheyemodel"]) in ("1", "true")
    elif "distortionmodel" in plain:
        fisheye = _plain(plain["distortionmodel"]) in _FISHEYE_MODELS
    if fisheye is None and len(k) == 4:
        raise CalibrationError(
            "Its four coefficients may be k1 k2 p1 p2 or a fisheye's k1 k2 k3 k4, and it does not say which. "
            "Add fisheye=true or fisheye=false."
        )
    return Camera.from_opencv([matrix[:3], matrix[3:6], matrix[6:]], k, hints.size(_size(plain)), bool(fisheye))


def matrices(camera: Camera, lengths: tuple[int, ...] = LENGTHS[1:]) -> tuple[list[float], list[float]]:
    """K row by row, and the shortest list of coefficients. Four of them always means a fisheye."""
    fx, fy, cx, cy = intrinsics(camera)
    for projection, terms in (
        ("equidistant", radial_terms(4)),
        *(("perspective", opencv_terms(n)) for n in lengths),
    ):
        if (k := fitting(camera, projection, terms)) is not None:
            return [fx, 0, cx, 0, fy, cy, 0, 0, 1], k
    raise no_model(camera)


def _fields(camera: Camera) -> tuple[dict[str, int], list[tuple[str, int, int, list[float]]]]:
    matrix, k = matrices(camera)
    scalars = {
        "image_width": camera.image_size[0],
        "image_height": camera.image_size[1],
        "fisheye_model": int(len(k) == 4),
    }
    return scalars, [("camera_matrix", 3, 3, matrix), ("distortion_coefficients", len(k), 1, k)]


def write_yaml(camera: Camera) -> str:
    scalars, arrays = _fields(camera)
    lines = ["%YAML:1.0", "---", *(f"{name}: {value}" for name, value in scalars.items())]
    for name, rows, cols, data in arrays:
        lines += [
            f"{name}: !!opencv-matrix",
            f"   rows: {rows}",
            f"   cols: {cols}",
            "   dt: d",
            f"   data: {listing(data)}",
        ]
    return "\n".join(lines) + "\n"


def write_xml(camera: Camera) -> str:
    scalars, arrays = _fields(camera)
    lines = [
        '<?xml version="1.0"?>',
        "<opencv_storage>",
        *(f"<{name}>{value}</{name}>" for name, value in scalars.items()),
    ]
    for name, rows, cols, data in arrays:
        lines += [
            f'<{name} type_id="opencv-matrix">',
            f"  <rows>{rows}</rows>",
            f"  <cols>{cols}</cols>",
            "  <dt>d</dt>",
        ]
        lines += [f"  <data>{' '.join(map(written, data))}</data></{name}>"]
    return "\n".join([*lines, "</opencv_storage>"]) + "\n"
