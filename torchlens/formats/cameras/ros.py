"""ROS camera_info. Its rectification and projection matrices describe a later step, and are not read."""

from functools import partial
from typing import Any

from torchlens.errors import unknown
from torchlens.formats.cameras import opencv
from torchlens.formats.cameras.common import Cameras
from torchlens.formats.documents import listing, number, numbers
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.geometry.opencv import LENGTHS

_BY_LENGTH = {4: "equidistant", 5: "plumb_bob", 8: "rational_polynomial"}
_FISHEYES = ("equidistant", "fisheye")


def recognises(document: dict[Any, Any]) -> bool:
    matrix = document.get("camera_matrix")
    return (
        isinstance(matrix, dict)
        and "dt" not in matrix
        and bool({"camera_name", "distortion_model", "projection_matrix"} & set(document))
    )


def read(document: dict[Any, Any]) -> Cameras:
    return {str(document.get("camera_name") or "0"): partial(_camera, document)}


def _camera(document: dict[Any, Any], hints: Hints) -> Camera:
    model = document.get("distortion_model") or ("equidistant" if hints.fisheye else "plumb_bob")
    if model not in (*_BY_LENGTH.values(), *_FISHEYES):
        raise unknown("distortion_model", model, _BY_LENGTH.values())
    matrix = numbers(document.get("camera_matrix"), "camera_matrix", 9)
    k = numbers(document.get("distortion_coefficients"), "distortion_coefficients", 0, *LENGTHS)
    if model in _FISHEYES and not any(k[4:]):
        k = k[:4]
    size = (
        [number(document.get(f"image_{side}"), f"image_{side}") for side in ("width", "height")]
        if "image_width" in document
        else None
    )
    return Camera.from_opencv([matrix[:3], matrix[3:6], matrix[6:]], k, hints.size(size), model in _FISHEYES)


def write(camera: Camera) -> str:
    matrix, k = opencv.matrices(camera, (5, 8))
    arrays: dict[str, tuple[int, list[float]]] = {
        "camera_matrix": (3, matrix),
        "distortion_coefficients": (1, k),
        "rectification_matrix": (3, [1, 0, 0, 0, 1, 0, 0, 0, 1]),
        "projection_matrix": (3, [*matrix[:3], 0, *matrix[3:6], 0, *matrix[6:], 0]),
    }
    width, height = camera.image_size
    lines = [
        f"image_width: {width}",
        f"image_height: {height}",
        "camera_name: camera",
        f"distortion_model: {_BY_LENGTH[len(k)]}",
    ]
    for name, (rows, data) in arrays.items():
        lines += [f"{name}:", f"  rows: {rows}", f"  cols: {len(data) // rows}", f"  data: {listing(data)}"]
    return "\n".join(lines) + "\n"
