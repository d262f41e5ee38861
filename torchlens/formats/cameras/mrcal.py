"""mrcal's .cameramodel, for its parametric models of one centre. Extrinsics are not read."""

from functools import partial
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, build, fitting, intrinsics, no_model
from torchlens.formats.documents import listing, numbers
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.models.brown import opencv_terms
from torchlens.models.cahvor import Cahvor

_MODELS: dict[str, tuple[str, dict[str, str]]] = {
    "LENSMODEL_PINHOLE": ("perspective", {}),
    "LENSMODEL_STEREOGRAPHIC": ("stereographic", {}),
    **{f"LENSMODEL_OPENCV{n}": ("perspective", opencv_terms(n)) for n in (4, 5, 8, 12)},
}
_CAHVOR = "LENSMODEL_CAHVOR"


def read(document: dict[Any, Any]) -> Cameras:
    return {"0": partial(_camera, document)}


def _camera(document: dict[Any, Any], hints: Hints) -> Camera:
    name = str(document.get("lensmodel"))
    if name not in (*_MODELS, _CAHVOR):
        raise CalibrationError(
            f"mrcal's {name[:60]} is not supported. Convert it with mrcal-convert-lensmodel to one of: "
            f"{', '.join([*_MODELS, _CAHVOR])}."
        )
    projection, lens = ("perspective", Cahvor()) if name == _CAHVOR else _MODELS[name]
    values = numbers(
        document.get("intrinsics"), "intrinsics", 4 + len(lens.names if isinstance(lens, Cahvor) else lens)
    )
    size = hints.size(numbers(document["imagersize"], "imagersize", 2) if "imagersize" in document else None)
    return build(values[:4], size, lens, values[4:], projection)


def write(camera: Camera) -> str:
    fits = {name: fitting(camera, *model) for name, model in _MODELS.items()}
    if isinstance(camera.distortion, Cahvor) and camera.projection.kind == "perspective":
        fits[_CAHVOR] = camera.distortion.coefficients.tolist()
    for name, k in fits.items():
        if k is not None:
            fields = {
                "lensmodel": repr(name),
                "intrinsics": listing(intrinsics(camera) + k),
                "extrinsics": listing([0] * 6),
                "imagersize": list(camera.image_size),
            }
            return "{\n" + "".join(f"    '{key}': {value},\n" for key, value in fields.items()) + "}\n"
    raise no_model(camera)
