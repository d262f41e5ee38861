"""``torchlens convert``."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.analysis.approximation import approximate
from torchlens.calibration import as_model
from torchlens.cli import settings
from torchlens.errors import CalibrationError
from torchlens.files import protect_inputs
from torchlens.formats.cameras import (
    RIG_FORMATS,
    convert_camera,
    convert_rig,
    format_for,
    rig_files,
    rig_format_for,
    save_camera,
    save_rig,
)
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import NAMES


def _is_built_in(model: Any) -> bool:
    return model != "auto" and as_model(model).name.partition("(")[0] in NAMES


def _asks_for_a_fit(model: Any, camera: Camera) -> bool:
    """A user's own model may be named just so that the camera's file can be read."""
    if model is None or model == "auto":
        return False
    return _is_built_in(model) or type(as_model(model).distortion) is not type(camera.distortion)


def run(paths: list[Path], config: DictConfig) -> None:
    source, output = paths
    protect_inputs([output], [source])
    if output.exists() and not settings.number(config, "overwrite", bool):
        raise CalibrationError(f"{output} exists, and may hold more than a camera. Add overwrite=true to replace it.")
    rotate = None if config.rotate is None else settings.number(config, "rotate", bool)
    format = rig_format_for(output, config.format)
    if format in RIG_FORMATS and (rig := settings.rig(source, config)) is not None:
        if config.get("model") is not None and _is_built_in(settings.model(config)):
            raise CalibrationError("model= fits one camera. Choose it with camera=, or drop model= for the whole rig.")
        if config.camera is not None:
            rig = rig.select(settings.rig_cameras(rig, config))
        protect_inputs((output / name for name in ("left.yaml", "right.yaml")), rig_files(source))
        whole = convert_rig(rig, format, rotate=rotate)
        save_rig(whole.rig, output, format)
        print(f"{whole}\nWrote the rig to {output} ({format})")
        return
    format = format_for(output, config.format)
    camera = settings.camera(source, config)
    model = settings.model(config)
    if _asks_for_a_fit(model, camera):
        converted = approximate(camera, model, rotate=bool(rotate))
    else:
        converted = convert_camera(camera, format, rotate=rotate)
    save_camera(converted.camera, output, format)
    print(converted)
    if converted.difference is not None and converted.difference.degrees > 1e-9:
        print("Apply that rotation to poses from the old camera, or convert with rotate=false.")
    print(f"Wrote {output} ({format})")
