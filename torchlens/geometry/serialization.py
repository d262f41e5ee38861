"""Converting cameras and rigs to and from plain JSON values without loss, for calibration files and checkpoints."""

import json
import math
from collections.abc import Iterable
from typing import Any

import torch

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.camera import INTRINSICS, Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.models.catalog import PROJECTIONS
from torchlens.models.distortion import Distortion
from torchlens.models.equirectangular import PANORAMAS
from torchlens.models.holding import without_links

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_PROJECTIONS = PROJECTIONS | PANORAMAS


def describe(camera: Camera) -> dict[str, Any]:
    camera.require_single("Saving")
    values = camera.values()
    if not camera.vector().isfinite().all():
        raise CalibrationError("The camera has values that are not finite, so it cannot be saved.")
    return {
        "image_size": list(camera.image_size),
        "dtype": "float32" if camera.vector().dtype == torch.float32 else "float64",
        **{name: values[name] for name in INTRINSICS},
        "projection": {
            "kind": camera.projection.kind,
            "coefficients": dict(zip(camera.projection.names, camera.projection.coefficients.tolist())),
        },
        "distortion": _describe_lens(camera.distortion),
    }


@torch.no_grad()
def rebuilding_fault(camera: Camera) -> str | None:
    """Return why a camera with a lens of the user's own would not load as it is, or None if it would."""
    if _is_built_in(camera.distortion):
        return None
    advice = (
        f"Give {type(camera.distortion).__name__} a method options() that returns its constructor's arguments, other "
        "than the coefficients, as a dict of JSON values."
    )
    try:
        twin = rebuild(json.loads(json.dumps(describe(camera)))).to(camera.focal.device)
    except Exception as error:  # The user's constructor may raise anything.
        return f"its lens cannot be built again from what is saved ({error}). {advice}"
    plane = (camera.pixel_grid(9, 9) - camera.centre) / camera.focal
    own, loaded = (each.distortion(plane) for each in (camera, twin.train(camera.distortion.training)))
    # Coefficients that are still zero would hide a difference.
    probe = camera.distortion.coefficients + 0.01
    own_probe, loaded_probe = (each.distortion.with_coefficients(probe)(plane) for each in (camera, twin))
    if not all(torch.allclose(a, b, 1e-6, 1e-7, equal_nan=True) for a, b in ((own, loaded), (own_probe, loaded_probe))):
        return f"its lens would be another one when it is loaded. {advice}"
    return None


def require_rebuildable(cameras: Iterable[Camera]) -> None:
    for fault in filter(None, map(rebuilding_fault, cameras)):
        raise CalibrationError(f"The camera cannot be saved: {fault}")


def _is_built_in(lens: Distortion) -> bool:
    parts = (each for each in lens.options().values() if isinstance(each, Distortion))
    return type(lens).__module__.startswith("torchlens.") and all(map(_is_built_in, parts))


def describe_rig(rig: Rig) -> list[dict[str, Any]]:
    parts = zip(rig.names, rig.poses.rotation.tolist(), rig.poses.translation.tolist(), map(describe, rig))
    return [dict(zip(("name", "rotation", "translation", "camera"), each)) for each in parts]


def _describe_lens(lens: Distortion) -> dict[str, Any]:
    built_in = type(lens).__module__.startswith("torchlens.")
    options = {n: _describe_lens(v) if isinstance(v, Distortion) else v for n, v in lens.options().items()}
    description = {
        "family": type(lens).__name__ if built_in else type(lens).__qualname__,
        "options": options,
        "coefficients": dict(zip(lens.names, lens.coefficients.reshape(-1).tolist())),
    }
    stored = without_links(lens).state_dict() if lens.has_other_state else {}
    state = {name: value.tolist() for name, value in stored.items() if name != "coefficients"}
    return description | ({"state": state} if state else {})


def rebuild(description: dict[str, Any]) -> Camera:
    dtype = _DTYPES[description["dtype"]]
    fx, fy, cx, cy, skew = (_number(description, name) for name in INTRINSICS)
    kind = description["projection"]["kind"]
    if kind not in _PROJECTIONS:
        raise unknown("projection", kind, _PROJECTIONS)
    projection = _PROJECTIONS[kind]()
    projection = projection.with_coefficients(_vector(description["projection"], projection.names, dtype))
    matrix = torch.tensor([[fx, skew, cx], [0, fy, cy], [0, 0, 1]], dtype=dtype)
    return Camera(matrix, description["image_size"], _rebuild_lens(description["distortion"], dtype), projection)


def rebuild_rig(description: list[dict[str, Any]]) -> Rig:
    poses = Poses(*([entry[key] for entry in description] for key in ("rotation", "translation")))
    return Rig({entry["name"]: rebuild(entry["camera"]) for entry in description}, poses)


def _vector(part: dict[str, Any], names: tuple[str, ...], dtype: torch.dtype) -> torch.Tensor:
    given = part["coefficients"]
    if set(given) != set(names):
        raise CalibrationError(f"The coefficients do not match the model: {sorted(set(given) ^ set(names))[:8]}.")
    return torch.tensor([_number(given, name) for name in names], dtype=dtype)


def _number(values: dict[str, Any], name: str) -> float:
    if type(values[name]) not in (int, float) or not math.isfinite(values[name]):
        raise CalibrationError(f"{name} must be a finite number, but is {repr(values[name])[:40]}.")
    return float(values[name])


def _rebuild_lens(part: dict[str, Any], dtype: torch.dtype) -> Distortion:
    family = part["family"]
    if family not in Distortion.known:
        raise CalibrationError(f"The distortion {family!r} is not built in. Import its class before loading.")
    options: dict[str, Any] = {
        name: _rebuild_lens(value, dtype) if isinstance(value, dict) and "family" in value else value
        for name, value in part["options"].items()
    }
    lens = Distortion.known[family](**options).to(dtype)
    if not hasattr(lens, "coefficients"):  # A class with no constructor of its own.
        lens = type(lens)([0.0] * len(part["coefficients"]), list(part["coefficients"]))
    lens = lens.with_coefficients(_vector(part, lens.names, dtype))
    if "state" in part:
        state = {name: torch.tensor(value, dtype=torch.float64) for name, value in part["state"].items()}
        lens.load_state_dict(state | {"coefficients": lens.coefficients})
    return lens


def same_family(first: Distortion, second: Distortion) -> bool:
    """Whether two distortions differ in nothing but their coefficients."""
    if type(first) is not type(second) or first.options().keys() != second.options().keys():
        return False
    pairs = zip(first.options().values(), second.options().values())
    return all(same_family(a, b) if isinstance(a, Distortion) else repr(a) == repr(b) for a, b in pairs)
