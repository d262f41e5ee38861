"""OpenCV's FileStorage, as YAML or XML (and JSON, for reading)."""

import re
from functools import partial
from itertools import chain
from typing import Any
from xml.etree.ElementTree import Element

from torchlens.errors import CalibrationError
from torchlens.files import natural_order
from torchlens.formats.cameras import stereo
from torchlens.formats.cameras.common import Cameras, fitting, intrinsics, no_model, pose
from torchlens.formats.documents import listing, number, numbers, written
from torchlens.formats.hints import Hints
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.opencv import LENGTHS
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.models.brown import opencv_terms, radial_terms

# Key names vary between programs. These match them in lower case, without punctuation.
_SIDE = r"(left|right|\d*)"
_MATRIX = re.compile(rf"{_SIDE}(?:cameramatrix|intrinsics?(?:matrix)?|cameramat|mtx|k|m){_SIDE}")
_DISTORTION = re.compile(
    rf"{_SIDE}(?:distortion(?:coefficients|coeffs?|vector)?|dist(?:coefficients|coeffs?|coefs?)?|d){_SIDE}"
)
_SIZES = ("imagesize", "cameraresolution", "resolution", "imgsize", "size")
_FISHEYE_MODELS = ("fisheye", "equidistant", "kannalabrandt")
# In a stereo file these are both cameras', unless they end in one camera's label.
_OWN = ("imagewidth", "imageheight", "fisheyemodel")
_ROTATIONS, _TRANSLATIONS = ("r", "rotation", "rotationmatrix"), ("t", "translation", "translationvector")

# Whole numbers, and matrices as rows.
Fields = dict[str, int | list[list[float]]]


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
        label or "0": partial(_camera, document, label, key, lenses.get(label))
        for label, key in _labelled(_MATRIX, document).items()
    }


def mounts(document: dict[Any, Any]) -> dict[str, Poses] | None:
    """From ``stereoCalibrate``'s R and T, or else from ``stereoRectify``'s R1, R2, P1 and P2."""
    labels, plain = sorted(read(document), key=natural_order), {_plain(key): value for key, value in document.items()}
    rotation, translation = (next((key for key in keys if key in plain), None) for keys in (_ROTATIONS, _TRANSLATIONS))
    if len(labels) != 2:
        return None
    if rotation and translation:
        second = pose("R", numbers(plain[rotation], "R", 9, 3), numbers(plain[translation], "T", 3))
        return {labels[0]: pose("", (0, 0, 0)), labels[1]: second}
    if {"r1", "r2", "p1", "p2"} <= plain.keys():
        own = ((numbers(plain[f"r{n}"], f"R{n}", 9), numbers(plain[f"p{n}"], f"P{n}", 12)) for n in (1, 2))
        return {label: stereo.from_common_frame(*pair) for label, pair in zip(labels, own)}
    return None


def _size(document: dict[str, Any]) -> list[float] | None:
    for prefix in ("image", ""):
        if f"{prefix}width" in document:
            return [number(document.get(prefix + side), f"The image {side}") for side in ("width", "height")]
    for key in _SIZES:
        if key in document:
            value = document[key]
            return _size(value) if isinstance(value, dict) and "width" in value else numbers(value, "The image size", 2)
    return None


def _camera(document: dict[Any, Any], label: str, matrix_key: Any, lens_key: Any, hints: Hints) -> Camera:
    plain = {_plain(key): value for key, value in document.items()}
    plain |= {key: plain[key + label] for key in _OWN if key + label in plain}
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


def _own_fields(camera: Camera) -> tuple[Fields, list[list[float]], list[float]]:
    (matrix, k), (width, height) = matrices(camera), camera.image_size
    scalars: Fields = {"image_width": width, "image_height": height, "fisheye_model": int(len(k) == 4)}
    return scalars, [matrix[:3], matrix[3:6], matrix[6:]], k


def _fields(content: Camera | Rig) -> Fields:
    if isinstance(content, Rig):
        return _stereo_fields(content)
    scalars, matrix, k = _own_fields(content)
    return scalars | {"camera_matrix": matrix, "distortion_coefficients": [[value] for value in k]}


def _stereo_fields(rig: Rig) -> Fields:
    """Named as in OpenCV's stereo samples."""
    stereo.require_pair(rig, "opencv")
    (first, M1, D1), (second, M2, D2) = map(_own_fields, rig)
    fields: Fields = {}
    for names in (("image_width", "image_height"), ("fisheye_model",)):
        same = all(first[name] == second[name] for name in names)
        for suffix, own in [("", first)] if same else [("1", first), ("2", second)]:
            fields |= {name + suffix: own[name] for name in names}
    R, T = rig.select([0, 1]).poses.matrices[1, :3].detach().double().split(3, 1)
    E = rotations.cross_matrix(T[:, 0]) @ R
    F = E.new_tensor(M2).inverse().T @ E @ E.new_tensor(M1).inverse()
    fields |= {
        "M1": M1,
        "D1": [D1],
        "M2": M2,
        "D2": [D2],
        "R": R.tolist(),
        "T": T.tolist(),
        "E": E.tolist(),
        "F": F.tolist(),
    }
    try:
        (R1, R2), (P1, P2), Q = (part.tolist() for part in stereo.rectified(rig))
    except CalibrationError:  # A pair that cannot be rectified is still a pair.
        return fields
    return fields | {"R1": R1, "R2": R2, "P1": P1, "P2": P2, "Q": Q}


def write_yaml(content: Camera | Rig) -> str:
    lines = ["%YAML:1.0", "---"]
    for name, value in _fields(content).items():
        if isinstance(value, int):
            lines.append(f"{name}: {value}")
        else:
            entries = {"rows": len(value), "cols": len(value[0]), "dt": "d", "data": listing(chain(*value))}
            lines += [f"{name}: !!opencv-matrix", *(f"   {key}: {entry}" for key, entry in entries.items())]
    return "\n".join(lines) + "\n"


def write_xml(content: Camera | Rig) -> str:
    lines = ['<?xml version="1.0"?>', "<opencv_storage>"]
    for name, value in _fields(content).items():
        if isinstance(value, int):
            lines.append(f"<{name}>{value}</{name}>")
        else:
            entries = {
                "rows": len(value),
                "cols": len(value[0]),
                "dt": "d",
                "data": " ".join(map(written, chain(*value))),
            }
            body = "\n".join(f"  <{key}>{entry}</{key}>" for key, entry in entries.items())
            lines.append(f'<{name} type_id="opencv-matrix">\n{body}</{name}>')
    return "\n".join([*lines, "</opencv_storage>"]) + "\n"
