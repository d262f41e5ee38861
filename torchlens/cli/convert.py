"""``torchlens convert``."""

import warnings
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.analysis.approximation import Approximation
from torchlens.calibration import as_model
from torchlens.cli import settings
from torchlens.cli.output import Output
from torchlens.errors import CalibrationError, CalibrationWarning, listed
from torchlens.files import write_whole
from torchlens.formats.cameras import (
    FORMATS_IN_METRES,
    RIG_FORMATS,
    STMAP,
    UnusedKeysWarning,
    convert_rig,
    convert_to_model,
    format_for,
    rig_contents,
    rig_files,
    rig_format_for,
    save_camera,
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


def _output(folder: Path, sources: list[Path], config: DictConfig) -> Output:
    return Output(folder, None, settings.number(config, "overwrite", bool), sources)


def _options(config: DictConfig) -> dict[str, Any]:
    kinds = {"rotate": bool, "tolerance": float, "allow_assumed_focal": bool}
    return {key: settings.number(config, key, kind) for key, kind in kinds.items() if config[key] is not None}


def _print_outcome(converted: dict[str, Approximation], left_out: list[str]) -> None:
    left_out = [*dict.fromkeys(part for each in converted.values() for part in each.left_out), *left_out]
    for label, each in converted.items():
        each.left_out = ()  # It is said once, below.
        print(label + ("The lens is unchanged." if left_out and each.difference is None else str(each)))
    if left_out:
        print(f"Left out: {listed(left_out)}.")


def _in_unit(rig: Rig, format: str, config: DictConfig) -> Rig:
    if config.scale is not None:
        return rig.scaled(config.scale, config.unit or ("m" if format in FORMATS_IN_METRES else None))
    return rig if config.unit is None else rig.in_unit(config.unit)


def _unread_keys(caught: list[warnings.WarningMessage]) -> list[str]:
    return ["the keys that were not used"] if any(each.category is UnusedKeysWarning for each in caught) else []


def _convert_rig(rig: Rig, sources: list[Path], path: Path, unread: list[str], config: DictConfig) -> None:
    format = rig_format_for(path, config.format)
    if config.get("model") is not None and _is_built_in(settings.model(config)):
        raise CalibrationError("model= fits one camera. Choose it with camera=, or drop model= for the whole rig.")
    if config.camera is not None:
        rig = rig.select(settings.rig_cameras(rig, config), keep_world=True)
    whole = convert_rig(_in_unit(rig, format, config), format, **_options(config))
    folder, files = rig_contents(whole.rig, path, format)
    with _output(folder, rig_files(sources), config) as output:
        output.claim(files)
        for name, content in files.items():
            write_whole(output.staged / name, content)
        output.commit()
    left_out = unread + unconverted_parts(sources[0])
    if rig.world and path.suffix.lower() == ".json" and format == "colmap":
        left_out.append("the world frame")
    _print_outcome({f"{name}: ": each for name, each in whole.cameras.items()}, left_out)
    print(f"Wrote the rig to {path} ({format})")


def _write_stmap(camera: Camera, path: Path, output: Output, config: DictConfig) -> None:
    name = path.stem.lower()
    direction: Any = config.direction or ("distort" if "distort" in name and "undistort" not in name else "undistort")
    values = save_stmap(camera, output.staged / path.name, direction, config.output).values()
    output.commit()
    print("The undistorted camera has fx {fx:.6g}, fy {fy:.6g}, cx {cx:.6g} and cy {cy:.6g}.".format(**values))
    print(f"Wrote {path} (an ST map to {direction})")


def _convert_camera(source: Path, path: Path, output: Output, config: DictConfig) -> None:
    format = format_for(path, config.format)
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        camera = settings.camera(source, config)
    if format == STMAP:
        return _write_stmap(camera, path, output, config)
    model = settings.model(config)
    converted = convert_to_model(camera, format, model if _asks_for_a_fit(model, camera) else None, **_options(config))
    save_camera(converted.camera, output.staged / path.name, format)
    output.commit()
    _print_outcome({"": converted}, _unread_keys(caught) + unconverted_parts(source, with_poses=config.camera is None))
    if converted.difference is not None and converted.difference.degrees > 1e-9:
        print("Apply that rotation to poses from the old camera.")
    return print(f"Wrote {path} ({format})")


def run(paths: list[Path], config: DictConfig) -> None:
    *sources, path = paths
    with warnings.catch_warnings(record=True, action="always", category=CalibrationWarning) as caught:
        rig = settings.rig(sources, config) if rig_format_for(path, config.format) in RIG_FORMATS else None
    if rig is not None:
        return _convert_rig(rig, sources, path, _unread_keys(caught), config)
    if len(sources) > 1:
        raise CalibrationError(
            f"Two input files are converted as a pair, to one of {listed(RIG_FORMATS, 12)}. They need poses between "
            "their cameras. For one camera, give only its own file."
        )
    if config.scale is not None or config.unit is not None:
        raise CalibrationError("scale= and unit= are for the lengths of a rig, and one camera has none.")
    with _output(path.parent, sources, config) as output:
        output.claim([path.name])
        return _convert_camera(sources[0], path, output, config)
