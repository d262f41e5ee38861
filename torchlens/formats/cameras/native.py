"""calibration.json, our own file. docs/formats.md describes it."""

import json
import math
from pathlib import Path
from typing import Any

from torchlens.calibration import Calibration
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, check_version, write_whole
from torchlens.formats.cameras.common import Cameras
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera
from torchlens.geometry.description import describe, rebuild

FORMAT_VERSION = 1


def read(document: dict[Any, Any]) -> Cameras:
    check_version(document.get("format_version"), FORMAT_VERSION)

    def camera(_: Hints) -> Camera:
        try:
            return rebuild(document["camera"])
        except CalibrationError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
            cause = f"the key {error} is missing or has a wrong value" if isinstance(error, KeyError) else error
            raise CalibrationError(f"Its camera is damaged: {cause}.") from error

    return {"0": camera}


def _text(document: dict[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **document}, indent=1, allow_nan=False) + "\n"


def write(camera: Camera) -> str:
    return _text({"camera": describe(camera)})


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _points(shape: Any) -> dict[str, Any]:
    if shape.nodes is None:
        return {}
    return {
        "points": shape.nodes.tolist(),
        "offsets": shape.offsets.tolist(),
        "offsets_std": shape.offsets_std.nan_to_num().tolist(),
    }


def save_calibration(result: Calibration, path: PathLike) -> Path:
    """Write calibration.json: the camera, which ``load_camera`` reads back exactly, and all about its fit."""
    poses = zip(
        result.observations.names,
        result.poses.rotation.tolist(),
        result.poses.translation.tolist(),
        result.view_rms.tolist(),
        result.observations.origin_known.tolist(),
    )
    shape = result.target_shape
    document = {
        "model": result.model,
        "rms": result.rms,
        "sse": result.sse,
        "converged": result.converged,
        "verdict": result.verdict(),
        "warnings": result.warnings,
        "notes": result.notes,
        "camera": describe(result.camera),
        "std": {name: _finite(value) for name, value in result.std.items()},
        "target_shape": shape
        and {
            "origin": shape.origin.tolist(),
            "axes": shape.axes.tolist(),
            "half_size": shape.half_size.tolist(),
            "coefficients": dict(zip(shape.names, shape.coefficients.tolist())),
            **_points(shape),
        },
        "pupil": None if result.pupil is None else dict(zip(result.pupil.names, result.pupil.coefficients.tolist())),
        "poses": [dict(zip(("view", "rotation", "translation", "rms", "origin_known"), pose)) for pose in poses],
        "skipped": result.skipped,
        "outliers": [{"view": view, "point": point, "error": _finite(error)} for view, point, error in result.outliers],
    }
    return write_whole(path, _text(document))
