"""nerfstudio's transforms.json. Its first pixel's centre is (0.5, 0.5), and its k4 multiplies r^8."""

import json
from functools import partial
from typing import Any

from torchlens.errors import CalibrationError, unknown
from torchlens.formats.cameras.common import Cameras, build, fitting, intrinsics, no_model
from torchlens.formats.documents import number, numbers
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.models.brown import TANGENTIAL, radial_terms

ORIGIN = 0.5
_TERMS = radial_terms(4) | TANGENTIAL
_INTRINSICS = ("fl_x", "fl_y", "cx", "cy")
_KEYS = (*_INTRINSICS, "w", "h", "camera_model", "is_fisheye", "distortion_params", *_TERMS)
_PROJECTIONS = {
    **dict.fromkeys(("OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "SIMPLE_RADIAL", "RADIAL"), "perspective"),
    "OPENCV_FISHEYE": "equidistant",
}


def recognises(document: dict[Any, Any]) -> bool:
    return "fl_x" in document or isinstance(document.get("frames"), list)


def read(document: dict[Any, Any]) -> Cameras:
    frames = document.get("frames") or [{}]
    if not isinstance(frames, list) or not all(isinstance(frame, dict) for frame in frames):
        raise CalibrationError("frames must be a list of objects.")
    entries = [{key: frame.get(key, document.get(key)) for key in _KEYS} for frame in frames]
    if all(entry == entries[0] for entry in entries):
        return {"0": partial(_camera, entries[0])}
    labels = [str(frame.get("file_path", n)) for n, frame in enumerate(frames)]
    labels = labels if len(set(labels)) == len(labels) else [str(n) for n in range(len(frames))]
    return {label: partial(_camera, entry) for label, entry in zip(labels, entries)}


def _camera(entry: dict[str, Any], hints: Hints) -> Camera:
    model = str(entry["camera_model"] or ("OPENCV_FISHEYE" if entry["is_fisheye"] or hints.fisheye else "OPENCV"))
    if model not in _PROJECTIONS:
        raise unknown("camera_model", model, _PROJECTIONS)
    if entry["distortion_params"] is not None:
        k = numbers(entry["distortion_params"], "distortion_params", len(_TERMS))
    else:
        k = [0.0 if entry[name] is None else number(entry[name], name) for name in _TERMS]
    size = hints.size(None if entry["w"] is None else [number(entry[side], side) for side in "wh"])
    return build(
        [number(entry[name], name) for name in _INTRINSICS],
        size,
        _TERMS,
        k,
        _PROJECTIONS[model],
        origin=ORIGIN,
    )


def write(camera: Camera) -> str:
    for model in ("OPENCV", "OPENCV_FISHEYE"):
        if (k := fitting(camera, _PROJECTIONS[model], _TERMS)) is not None:
            values = dict(zip((*_INTRINSICS, "w", "h", *_TERMS), (*intrinsics(camera, ORIGIN), *camera.image_size, *k)))
            return json.dumps({"camera_model": model, **values, "frames": []}, indent=2) + "\n"
    raise no_model(camera)
