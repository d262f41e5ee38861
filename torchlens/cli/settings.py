"""From a composed config to the library's objects."""

import os
import re
import sys
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchlens.calibration import OPTION_NAMES
from torchlens.cli.output import Output
from torchlens.cli.reading import load_camera, load_rig
from torchlens.cli.text import literal
from torchlens.data.handheld import Handheld
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError, unknown
from torchlens.formats.cameras import NoRig, is_mainly_one_camera
from torchlens.geometry.camera import Camera
from torchlens.geometry.rig import Rig
from torchlens.models.catalog import Model


def plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def several(value: Any) -> list[Any]:
    value = plain(value)
    return value if isinstance(value, list) else [value]


def number(config: DictConfig, key: str, kind: type = float) -> Any:
    """A setting that must be a number or a switch, or a list of them."""
    value = plain(config[key])
    for item in several(value):
        if type(item) not in ((int, float) if kind is float else (kind,)):
            wanted = {float: "a number", int: "a whole number", bool: "true or false"}[kind]
            raise CalibrationError(f"{key} must be {wanted}, not {item!r}.")
    return value


def device(config: DictConfig) -> torch.device:
    """Return the device to compute on. A command that has no such setting uses the CPU."""
    name = config.get("device", "cpu")
    try:
        probe = torch.zeros(1, device=str(name))
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise CalibrationError(f"device={name} cannot be used: {reason.rstrip('.')}. Try device=cpu.") from error
    return probe.device


def output(config: DictConfig, command: str, inputs: Iterable[Path]) -> Output:
    """Return the output of a command that writes into the folder ``out``."""
    return Output(str(config.out), command, number(config, "overwrite", bool), inputs)


def build(node: DictConfig | dict[str, Any], **changes: Any) -> Any:
    # An installed command does not search the working folder. It comes last, so that it can hide no library.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        # Hydra interpolates its argument twice, so resolved text needs escaping twice.
        return instantiate(literal(literal(plain(node))), _convert_="all", **changes)
    except InstantiationException as error:
        if missing := re.search(r"Error locating target '([^']+)'", str(error)):
            raise CalibrationError(
                f"The _target_ {missing[1]} cannot be imported: {_innermost(error)}. Its module "
                "must be in the working folder, be installed, or be in a folder that PYTHONPATH names."
            ) from error
        raise CalibrationError(str(error.__cause__ or error).split("\n")[0]) from error


def _innermost(error: BaseException) -> str:
    return str(error).split("\n")[0] if error.__cause__ is None else _innermost(error.__cause__)


def model(config: DictConfig) -> Any:
    """Return the model that ``model=`` chose, or None. This imports a user's class, which their camera files need."""
    node = config.get("model")
    if node is None:
        return None
    if not isinstance(node, DictConfig):
        return named_model(node)
    if "_target_" not in node:
        return "auto"
    if node.get("distortion") == "auto":  # Left over from the default, under a _target_ that was added to it.
        node = OmegaConf.masked_copy(node, [str(key) for key in node if key != "distortion"])
    return build(node)


def named_model(entry: Any) -> Any:
    """From a name, or a mapping of a name and options: ``{distortion: radial, terms: 2}``, or a ``_target_``."""
    if isinstance(entry, dict) and "_target_" in entry:
        return build(entry)
    try:
        return entry if entry == "auto" else Model(**entry) if isinstance(entry, dict) else Model(entry)
    except TypeError as error:
        raise CalibrationError("Each of models is a name, or a mapping such as {distortion:radial,terms:2}.") from error


def models(config: DictConfig) -> list[Any]:
    chosen = [named_model(entry) for entry in several(config.models)]
    own = model(config)
    return chosen if own is None else [*chosen, own]


def handheld(config: DictConfig) -> Any:
    """Return the ``handheld`` argument, from a switch or from sizes by name."""
    value = plain(config.get("handheld")) or False
    if not isinstance(value, dict):
        return value
    names = [field.name for field in fields(Handheld)]
    for name in value.keys() - names:
        raise unknown("size of handheld", name, names)
    return Handheld(**value)


def initial_file(config: DictConfig) -> list[Path]:
    return [Path(config.initial)] if isinstance(config.initial, str) else []


def target(config: DictConfig, default: tuple[int, int, float] | None = None) -> Target | None:
    """The target, if its size was given or there is a default."""
    node = config.target
    sized = node.cols is not None or node.rows is not None
    if not sized:
        if default is None:
            return None
        node = OmegaConf.merge(node, {"cols": default[0], "rows": default[1]})
    if node.cols is None or node.rows is None:
        raise CalibrationError("Give both target.cols and target.rows.")
    if "spacing" not in node:  # A grid of markers is described by their side.
        key = "tag" if "tag" in node else "marker"
        side = 0.75 * default[2] if default and default[2] != 1 else 1.0
        return build(node, **{key: side if node[key] is None else node[key]})
    if sized and node.spacing is None and node.get("marker") is not None:
        raise CalibrationError("target.marker needs target.spacing, in the same unit.")
    return build(node, spacing=node.spacing if node.spacing is not None else default[2] if default else 1.0)


def options(config: DictConfig) -> dict[str, Any]:
    """The settings that are ``calibrate``'s keyword arguments. ``initial`` may be a camera file."""
    chosen = {key: plain(config[key]) for key in OPTION_NAMES if key != "model" and key in config}
    if isinstance(chosen.get("initial"), str):
        chosen["initial"] = load_camera(chosen["initial"])
    return chosen | {"fixed": [name for name in several(chosen.get("fixed")) if name is not None]}


def camera(path: Path, config: DictConfig, position: int = 0) -> Camera:
    """A camera file, with the settings that say how to read it. For several files, each may be a list."""
    model(config)
    label, fisheye, focus = (
        (several(config[key])[position:] or several(config[key]))[0] for key in ("camera", "fisheye", "focus")
    )
    if fisheye not in (None, True, False):
        raise CalibrationError(f"fisheye must be true or false, not {fisheye!r}.")
    loaded = load_camera(path, camera=label, image_size=plain(config.image_size), fisheye=fisheye)
    if focus is not None and not isinstance(focus, int | float):
        raise CalibrationError(f"focus must be a distance or inf, not {focus!r}.")
    return loaded if focus is None else loaded.at_focus(focus)


def rig(path: Path | list[Path], config: DictConfig) -> Rig | None:
    """Return the rig in a file, or None if the file holds no rig or ``camera`` selects a single camera."""
    if config.camera is not None and len(several(config.camera)) == 1:
        return None
    model(config)
    try:
        return load_rig(
            path, image_size=plain(config.image_size), fisheye=several(config.fisheye)[0], first=config.get("first")
        )
    except NoRig:
        return None


def rig_for_images(path: Path, config: DictConfig) -> Rig | None:
    """The same, but images are those of one camera if the file is mainly that camera's, unless ``camera`` lists two."""
    found = rig(path, config)
    return None if found is not None and config.camera is None and is_mainly_one_camera(path) else found


def rig_cameras(whole: Rig, config: DictConfig) -> list[str]:
    """The names of those that ``camera`` lists, or of all."""
    listed = whole.names if config.camera is None else several(config.camera)
    return [str(each) if str(each) in whole.names else whole.names[whole.index(each)] for each in listed]
