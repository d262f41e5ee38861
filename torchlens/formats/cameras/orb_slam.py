"""The settings of ORB-SLAM 2 and 3: ``Camera.fx``, or ``Camera1.fx`` and ``Camera2.fx``."""

from functools import partial
from typing import Any

from torchlens.errors import unknown
from torchlens.formats.cameras import opencv
from torchlens.formats.cameras.common import Cameras, build, named, pose, rigid_pose
from torchlens.formats.cameras.lens_names import PERSPECTIVE
from torchlens.formats.cameras.unknown_keys import check_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import as_name, number, numbers
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.brown import opencv_terms, radial_terms

_MODELS = {
    "PinHole": ("perspective", opencv_terms(5)),
    "Rectified": ("perspective", {}),
    "KannalaBrandt8": ("equidistant", radial_terms(4)),
}
_INTRINSICS, _SIZE = ("fx", "fy", "cx", "cy"), ("width", "height")
# ORB-SLAM resizes the images itself, so its new size is not the file's camera's.
_OTHER = ("type", "RGB", "bf", "imageScale", "lappingBegin", "lappingEnd", "overlappingBegin", "overlappingEnd")


def recognises(document: dict[Any, Any]) -> bool:
    return "Camera.fx" in document or "Camera1.fx" in document


def _block(document: dict[Any, Any], *prefixes: str) -> dict[str, Any]:
    return {
        str(key).removeprefix(each): document[key] for each in prefixes for key in document if str(key).startswith(each)
    }


def _before_rectifying(document: dict[Any, Any]) -> dict[Any, Any]:
    """Return the LEFT and RIGHT cameras, if present. They took the images; Camera is the rectified one."""
    return {key: value for key, value in document.items() if str(key).startswith(("LEFT.", "RIGHT."))}


def _rectified_baseline(document: dict[Any, Any]) -> float:
    """Return the baseline of a pair that shares one camera, or 0. A depth camera's is only nominal."""
    if document.keys() & {"DepthMapFactor", "RGBD.DepthMapFactor", "Camera2.fx"}:
        return 0.0
    if document.get("Camera.type") == "Rectified" and "Stereo.b" in document:
        return number(document["Stereo.b"], "Stereo.b")
    if document.get("Camera.bf") and (fx := number(document.get("Camera.fx", 0), "Camera.fx")):
        return number(document["Camera.bf"], "Camera.bf") / fx
    return 0.0


def is_one_camera_with_bf(document: dict[Any, Any]) -> bool:
    return "Stereo.b" not in document and "LEFT.K" not in document and bool(_rectified_baseline(document))


def read(document: dict[Any, Any]) -> Cameras:
    if "LEFT.K" in document:
        raw = _before_rectifying(document)
        return {label: partial(opencv.camera, raw, label=label, usual=PERSPECTIVE) for label in opencv.read(raw)}
    first = partial(_camera, document, _block(document, "Camera.", "Camera1."))
    if _rectified_baseline(document):
        return {"1": first, "2": first}
    if "Camera2.fx" not in document:
        return {"1": first}
    shared = {key: value for key, value in _block(document, "Camera.").items() if key in ("type", *_SIZE)}
    return {"1": first, "2": partial(_camera, document, shared | _block(document, "Camera2."))}


def extrinsics(document: dict[Any, Any]) -> dict[str, Poses] | None:
    if "LEFT.K" in document:
        return opencv.extrinsics(_before_rectifying(document))
    if len(read(document)) < 2:
        return None
    if baseline := _rectified_baseline(document):
        return {"1": pose("", (0, 0, 0)), "2": pose("", (0, 0, 0), (-baseline, 0, 0))}
    for key in document.keys() & {"Stereo.T_c1_c2", "Tlr"}:  # From the second camera to the first.
        rows = [*numbers(document[key], key, 12, 16), 0, 0, 0, 1][:16]
        return {"1": pose("", (0, 0, 0)), "2": rigid_pose(key, rows).inverse()}
    return None


def _camera(document: dict[Any, Any], entry: dict[str, Any], hints: Hints) -> Camera:
    model = as_name(entry.get("type", "PinHole"))
    if model not in _MODELS:
        raise unknown("Camera.type", model, _MODELS)
    projection, terms = _MODELS[model]
    check_unknown_keys(entry, (*_INTRINSICS, *_SIZE, *_OTHER, *terms), hints)
    check_unknown_keys({key: value for key, value in document.items() if "." not in str(key)}, (), None)
    k = named(entry, list(terms), list(terms) if projection == "perspective" else ())
    size = hints.size(named(entry, _SIZE) if "width" in entry else None)
    return build(named(entry, _INTRINSICS), size, terms, k, projection)
