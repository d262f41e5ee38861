"""The JSON files of the WoodScape data set. The principal point is an offset from the image's centre."""

from functools import partial
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, block_of, build, named
from torchlens.formats.cameras.unknown_keys import check_unknown_keys, refuse_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import number, shown
from torchlens.geometry.camera import Camera
from torchlens.models.woodscape import WoodScape

_VALUES = ("width", "height", "cx_offset", "cy_offset", "aspect_ratio", "k1", "k2", "k3", "k4")


def recognises(document: dict[Any, Any]) -> bool:
    return isinstance(document.get("intrinsic"), dict) and "cx_offset" in document["intrinsic"]


def read(document: dict[Any, Any]) -> Cameras:
    return {"0": partial(_camera, document)}


def _camera(document: dict[Any, Any], hints: Hints) -> Camera:
    block = block_of(document["intrinsic"], "intrinsic")
    check_unknown_keys(document, ("intrinsic", "extrinsic"), hints)
    refuse_unknown_keys(block, (*_VALUES, "model", "poly_order"))
    if block.get("model", "radial_poly") != "radial_poly" or number(block.get("poly_order", 4), "poly_order") != 4:
        raise CalibrationError(
            f"Its model is {shown(block.get('model'))} of order {shown(block.get('poly_order'))}, but only radial_poly "
            "of order 4 is read."
        )
    width, height, cx, cy, aspect, focal, *terms = named(block, _VALUES)
    if focal <= 0:
        raise CalibrationError(f"k1 is the focal length, and must be positive, not {focal:g}.")
    intrinsics = focal, focal * aspect, (width - 1) / 2 + cx, (height - 1) / 2 + cy
    return build(intrinsics, hints.size((width, height)), WoodScape(), [each / focal for each in terms], "equidistant")
