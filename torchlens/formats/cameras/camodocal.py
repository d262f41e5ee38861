"""camodocal's YAML, as VINS uses it too."""

from functools import partial
from typing import Any, NamedTuple

from torchlens.errors import CalibrationError, unknown
from torchlens.formats.cameras.common import Cameras, block_of, build, named
from torchlens.formats.cameras.unknown_keys import check_unknown_keys, refuse_unknown_keys
from torchlens.formats.hints import Hints
from torchlens.formats.values import as_name
from torchlens.geometry.camera import Camera
from torchlens.models.brown import opencv_terms, radial_terms


class _Model(NamedTuple):
    projection: str
    intrinsics: tuple[str, ...]
    terms: dict[str, str]
    coefficients: tuple[str, ...]  # the terms' names in the file
    flattening: tuple[str, ...] = ()


_PINHOLE = ("fx", "fy", "cx", "cy")
_MODELS = {
    "PINHOLE": _Model("perspective", _PINHOLE, opencv_terms(4), tuple(opencv_terms(4))),
    "PINHOLE_FULL": _Model("perspective", _PINHOLE, opencv_terms(8), tuple(opencv_terms(8))),
    "MEI": _Model("unified", ("gamma1", "gamma2", "u0", "v0"), opencv_terms(4), tuple(opencv_terms(4)), ("xi",)),
    # Its k1 is the angle's own factor, which is 1.
    "KANNALA_BRANDT": _Model("equidistant", ("mu", "mv", "u0", "v0"), radial_terms(4), ("k2", "k3", "k4", "k5")),
}
_BLOCKS = ("projection_parameters", "distortion_parameters", "mirror_parameters")
_SIZE = ("image_width", "image_height")


def recognises(document: dict[Any, Any]) -> bool:
    return isinstance(document.get(_BLOCKS[0]), dict)


def read(document: dict[Any, Any]) -> Cameras:
    return {"0": partial(_camera, document)}


def _camera(document: dict[Any, Any], hints: Hints) -> Camera:
    name = as_name(document.get("model_type", "")).upper()
    if name not in _MODELS:
        raise unknown("model_type", name, _MODELS)
    model = _MODELS[name]
    values = dict[Any, Any]()
    for block in (block_of(document[key], key) for key in _BLOCKS if document.get(key)):
        for key in block.keys() & values.keys():
            raise CalibrationError(f"It gives {key} twice.")
        values |= block
    refuse_unknown_keys(values, (*model.intrinsics, *model.coefficients, *model.flattening))
    # The rest may be VINS's own settings, where fisheye only switches a mask on.
    check_unknown_keys(
        document, ("model_type", "fisheye", *_BLOCKS, *_SIZE), None if "imu_topic" in document else hints
    )
    size = hints.size(named(document, _SIZE) if _SIZE[0] in document else None)
    k = named(values, model.coefficients, model.coefficients)
    return build(
        named(values, model.intrinsics), size, model.terms, k, model.projection, named(values, model.flattening)
    )
