"""``torchlens convert``."""

import warnings
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.analysis.approximation import Approximation, approximate
from torchlens.calibration import as_model
from torchlens.cli import settings
from torchlens.cli.reading import printing_warnings
from torchlens.errors import CalibrationError, CalibrationWarning, listed
from torchlens.files import protect_inputs
from torchlens.formats.cameras import (
    FORMATS_IN_METRES,
    FORMATS_WITH_A_WORLD,
    RIG_FORMATS,
    STMAP,
    UnusedKeysWarning,
    convert_camera,
    convert_rig,
    format_for,
    rig_files,
    rig_format_for,
    rig_outputs,
    save_camera,
    save_rig,
    save_stmap,
    unconverted_parts,
)
from torchlens.geometry.camera import Camera
from torchlens.geometry.rig import Rig
from torchlens.models.catalog import NAMES


def _is_built_in(model: Any) -> bool:
    return model != "auto" and as_model(model).name.partition("(")[0] in NAMES


def _asks_for_a_fit(model: Any, camera: Camera) -> bool:
    """A user's own model may be named just so that the camera's file can be read."""
    if model is None or model == "auto":
        return False
    return _is_built_in(model) or type(as_model(model).distortion) is not type(camera.distortion)


def _protect(outputs: list[Path], sources: list[Path], config: DictConfig) -> None:
    protect_inputs(outputs, sources)
    for output in outputs:
        if output.exists() and not settings.number(config, "overwrite", bool):
            raise CalibrationError(
                f"{output} exists, and may hold more than a camera. Add overwrite=true to replace it."
            )


def _print_outcome(converted: dict[str, Approximation], left_out: list[str]) -> None:
    for label, each in converted.items():
        print(label + ("The lens is unchanged." if left_out and each.difference is None else str(each)))
    if left_out:
        print(f"Left out: {listed(left_out)}.")


def _rotate(config: DictConfig) -> bool | None:
    return None if config.rotate is None else settings.number(config, "rotate", bool)


def _in_unit(rig: Rig, format: str, config: DictConfig) -> Rig:
    if config.scale is not None:
        return rig.scaled(config.scale, config.unit or ("m" if format in FORMATS_IN_METRES else None))
    return rig if config.unit is None else rig.in_unit(config.unit)


def _unread_keys(caught: list[warnings.WarningMessage]) -> list[str]:
    return ["the keys that were not used"] if any(each.category is UnusedKeysWarning for each in caught) else []


def _convert_rig(rig: Rig, sources: list[Path], output: Path, unread: list[str], config: DictConfig) -> None:
    format = rig_format_for(output, config.format)
    if config.get("model") is not None and _is_built_in(settings.model(config)):
        raise CalibrationError("model= fits one camera. Choose it with camera=, or drop model= for the whole rig.")
    if config.camera is not None:
        rig = rig.select(settings.rig_cameras(rig, config), keep_world=True)
    whole = convert_rig(_in_unit(rig, format, config), format, rotate=_rotate(config))
    _protect(rig_outputs(whole.rig, output, format), rig_files(sources), config)
    with printing_warnings() as doubts:
        save_rig(whole.rig, output, format)
    left_out = unread + unconverted_parts(sources[0])
    if doubts:
        left_out.append("the unit of length")
    if rig.world and (format not in FORMATS_WITH_A_WORLD or (output.suffix.lower() == ".json" and format == "colmap")):
        left_out.append("the world frame")
    _print_outcome({f"{name}: ": each for name, each in whole.cameras.items()}, left_out)
    print(f"Wrote the rig to {output} ({format})")


def _write_stmap(camera: Camera, output: Path, config: DictConfig) -> None:
    name = output.stem.lower()
    direction: Any = config.direction or ("distort" if "distort" in name and "undistort" not in name else "undistort")
    values = save_stmap(camera, output, direction, config.output).values()
    print("The undistorted camera has fx {fx:.6g}, fy {fy:.6g}, cx {cx:.6g} and cy {cy:.6g}.".format(**values))
    print(f"Wrote {output} (an ST map to {direction})")


def run(paths: list[Path], config: DictConfig) -> None:
    *sources, output = paths
    _protect([output], sources, config)
    rotate = _rotate(config)
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        rig = settings.rig(sources, config) if rig_format_for(output, config.format) in RIG_FORMATS else None
    if rig is not None:
        return _convert_rig(rig, sources, output, _unread_keys(caught), config)
    if len(sources) > 1:
        raise CalibrationError(
            f"Two input files are converted as a pair, to one of {listed(RIG_FORMATS, 12)}. They need poses between "
            "their cameras. For one camera, give only its own file."
        )
    if config.scale is not None or config.unit is not None:
        raise CalibrationError("scale= and unit= are for the lengths of a rig, and one camera has none.")

    format = format_for(output, config.format)
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        camera = settings.camera(sources[0], config)
    if format == STMAP:
        return _write_stmap(camera, output, config)
    model = settings.model(config)
    if _asks_for_a_fit(model, camera):
        converted = approximate(camera, model, rotate=bool(rotate))
    else:
        converted = convert_camera(camera, format, rotate=rotate)
    save_camera(converted.camera, output, format)
    _print_outcome(
        {"": converted}, _unread_keys(caught) + unconverted_parts(sources[0], with_poses=config.camera is None)
    )
    if converted.difference is not None and converted.difference.degrees > 1e-9:
        print("Apply that rotation to poses from the old camera, or convert with rotate=false.")
    print(f"Wrote {output} ({format})")
    return None
