"""Kalibr's camchain. Transforms between cameras are not read."""

from functools import partial
from typing import Any

from torchlens.errors import CalibrationError
from torchlens.formats.cameras.common import Cameras, build, fitting, intrinsics, no_model
from torchlens.formats.documents import listing, numbers
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.models.brown import opencv_terms, radial_terms
from torchlens.models.catalog import PROJECTIONS

# By camera_model and distortion_model. Writing takes the first that fits, and more tools read radtan than none.
_MODELS: dict[tuple[str, str], tuple[str, dict[str, str]]] = {
    ("pinhole", "radtan"): ("perspective", opencv_terms(4)),
    ("pinhole", "none"): ("perspective", {}),
    ("pinhole", "equidistant"): ("equidistant", radial_terms(4)),
    ("pinhole", "fov"): ("fov", {}),
    ("omni", "none"): ("unified", {}),
    ("omni", "radtan"): ("unified", opencv_terms(4)),
    ("ds", "none"): ("double_sphere", {}),
    ("eucm", "none"): ("eucm", {}),
}
_SPELLINGS = {"equi": "equidistant", "radial-tangential": "radtan", "": "none"}


def read(document: dict[Any, Any]) -> Cameras:
    entries = {name: entry for name, entry in document.items() if isinstance(entry, dict) and "camera_model" in entry}
    return {str(name): partial(_camera, entry) for name, entry in entries.items()}


def _camera(entry: dict[str, Any], hints: Hints) -> Camera:
    lens = str(entry.get("distortion_model", "none"))
    key = str(entry["camera_model"]), _SPELLINGS.get(lens, lens)
    if key not in _MODELS:
        raise CalibrationError(
            f"Kalibr's {'-'.join(key)} is not supported. These are: {', '.join(map('-'.join, _MODELS))}."
        )
    projection, terms = _MODELS[key]
    # Kalibr counts the field-of-view model's omega as distortion.
    leading, trailing = (0, 1) if projection == "fov" else (len(PROJECTIONS[projection].defaults), len(terms))
    values = numbers(entry.get("intrinsics"), "intrinsics", leading + 4)
    k = numbers(entry.get("distortion_coeffs") or [], "distortion_coeffs")
    if len(k) < trailing or any(k[trailing:]):
        raise CalibrationError(f"{key[1]} takes {trailing} distortion_coeffs, not {len(k)}.")
    size = hints.size(numbers(entry["resolution"], "resolution", 2) if "resolution" in entry else None)
    return build(
        values[leading:],
        size,
        terms,
        k[: len(terms)],
        projection,
        k[:1] if projection == "fov" else values[:leading],
    )


def write(camera: Camera) -> str:
    for (model, lens), (projection, terms) in _MODELS.items():
        if (k := fitting(camera, projection, terms)) is not None:
            flattening = camera.projection.coefficients.tolist()
            values, k = (intrinsics(camera), flattening) if lens == "fov" else (flattening + intrinsics(camera), k)
            fields = {
                "camera_model": model,
                "intrinsics": listing(values),
                "distortion_model": lens,
                "distortion_coeffs": listing(k),
                "resolution": list(camera.image_size),
                "cam_overlaps": [],
                "rostopic": "/cam0/image_raw",
            }
            return "cam0:\n" + "".join(f"  {name}: {value}\n" for name, value in fields.items())
    raise no_model(camera)
