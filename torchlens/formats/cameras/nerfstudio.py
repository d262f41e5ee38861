"""nerfstudio's transforms.json. Its first pixel's centre is (0.5, 0.5), and its k4 multiplies r^8."""

import json
from functools import partial
from typing import Any

from torchlens import limits
from torchlens.errors import CalibrationError, listed, unknown
from torchlens.formats.cameras import opencv
from torchlens.formats.cameras.common import Cameras, block_of, build, fitting, intrinsics, no_model
from torchlens.formats.cameras.unknown_keys import check_unknown_keys, not_understood
from torchlens.formats.hints import Hints
from torchlens.formats.values import number, numbers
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
# nerfstudio's undistortion refuses a perspective k4, and drops a fisheye's tangential terms.
_WRITTEN = {"OPENCV": radial_terms(3) | TANGENTIAL, "OPENCV_FISHEYE": radial_terms(4)}
_LENS = ("distortion_params", *_TERMS)
# Of the scene, or the focal lengths once more.
_OTHER = (
    "camera_angle_x",
    "camera_angle_y",
    "scale",
    "offset",
    "applied_scale",
    "integer_depth_scale",
    "near",
    "far",
    "fisheye_crop_radius",
)


def recognises(document: dict[Any, Any]) -> bool:
    frames = document.get("frames")
    return "fl_x" in document or (isinstance(frames, list) and not opencv.recognises(document))


def _merged(document: dict[Any, Any], frame: dict[Any, Any]) -> dict[str, Any]:
    """Merge a frame's values with the top level's. As in nerfstudio, the top level overrides the whole distortion."""
    lens = document if any(key in document for key in _LENS if key != "k4") else document | frame
    return {key: lens.get(key) if key in _LENS else document.get(key, frame.get(key)) for key in _KEYS}


def read(document: dict[Any, Any]) -> Cameras:
    frames = document.get("frames") or [{}]
    if not isinstance(frames, list) or len(frames) > limits.CAMERAS:
        raise CalibrationError(f"frames must be a list of at most {limits.CAMERAS:,} objects.")
    first = _merged(document, block_of(frames[0], "Each of frames"))
    if all(_merged(document, block_of(frame, "Each of frames")) == first for frame in frames):
        return {"0": partial(_camera, document, frames)}
    labels = [str(frame.get("file_path", n)) for n, frame in enumerate(frames)]
    labels = labels if len(set(labels)) == len(labels) else [str(n) for n in range(len(frames))]
    return {label: partial(_camera, document, [frame]) for label, frame in zip(labels, frames)}


def _camera(document: dict[Any, Any], frames: list[dict[Any, Any]], hints: Hints) -> Camera:
    entry = _merged(document, frames[0])
    of_frames = {key: value for frame in frames for key, value in frame.items() if value}
    for block in (document, block_of(of_frames, "frames")):
        if "latlong" in block:  # instant-ngp asks only whether the key is there.
            raise not_understood("latlong", block["latlong"])
        check_unknown_keys(block, (*_KEYS, *_OTHER), hints)
    overruled = [key for key in _KEYS if any(frame.get(key) and frame[key] != entry[key] for frame in frames)]
    if overruled:
        hints.warn(f"Its frames have their own {listed(overruled)}. As in nerfstudio, the top level's is used.")
    model = str(entry["camera_model"] or ("OPENCV_FISHEYE" if entry["is_fisheye"] or hints.fisheye else "OPENCV"))[:60]
    if entry["is_fisheye"] and _PROJECTIONS.get(model) == "perspective":
        raise CalibrationError(f"Its is_fisheye and its camera_model, {model}, name different models.")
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
    for model, terms in _WRITTEN.items():
        if (k := fitting(camera, _PROJECTIONS[model], terms)) is not None:
            values = dict(zip((*_INTRINSICS, "w", "h", *terms), (*intrinsics(camera, ORIGIN), *camera.image_size, *k)))
            return json.dumps({"camera_model": model, **values, "frames": []}, indent=2) + "\n"
    raise no_model(camera)
