"""What a program can rely on: public names, their arguments, and config keys.

``python -m tests.release.surface`` prints today's. ``surface.json`` is the released one, and changes only at a release.
"""

import dataclasses
import inspect
import json
from importlib import resources
from pathlib import Path

import hydra
import torch
from omegaconf import OmegaConf

import torchlens as tl
from torchlens.cli.main import COMMANDS

MODULES = ("", "analysis", "models", "nn", "report", "targets", "training")
GROUPS = ("model", "target", "data", "optimizer", "trainer", "logger", "callbacks", "scheduler")


def _arguments(function):
    """Each as ``name kind default``. A default that is no plain value is only noted."""
    described = []
    for name, argument in inspect.signature(function).parameters.items():
        default = argument.default
        if default is argument.empty:
            shown = "required"
        elif isinstance(default, str | int | float | tuple | None):
            shown = repr(default)
        else:
            shown = "optional"
        described.append(f"{name} {argument.kind.name} {shown}")
    return described


def _members(name, kind):
    own = [base for base in reversed(kind.__mro__) if base.__module__.startswith("torchlens.")]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {f"{name}.{field}": None for field in fields}
    for base in own:
        for member in vars(base):
            if not member.startswith("_") or member in ("__call__", "__getitem__", "__len__"):
                value = getattr(kind, member, None)
                found[f"{name}.{member}"] = _arguments(value) if inspect.isroutine(value) else None
    return found


def _returned():
    """Classes that users receive from a call, but do not import."""
    for function in (tl.compare, *(getattr(tl.analysis, name) for name in tl.analysis.__all__)):
        yield inspect.signature(function).return_annotation
    for stored in torch.load(Path(__file__).parent / "version_3/objects.pt", weights_only=False)["returned"]:
        yield type(stored)


def names():
    found = {}
    for place in MODULES:
        module = getattr(tl, place) if place else tl
        for name in module.__all__:
            value, full = getattr(module, name), f"{place}.{name}".lstrip(".")
            is_exception = inspect.isclass(value) and issubclass(value, BaseException)
            found[full] = _arguments(value) if callable(value) and not is_exception else None
            if inspect.isclass(value):
                found |= _members(full, value)
    for kind in _returned():
        found |= _members(kind.__name__, kind)
    return found


def _flat(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def configs():
    """Every key and its default: of each command, and of each choice in a group."""
    folder, found = resources.files("torchlens.configs"), {}
    with hydra.initialize_config_module("torchlens.configs", version_base="1.3"):
        for command in COMMANDS:
            found[command] = dict(_flat(OmegaConf.to_container(hydra.compose(command))))
        for group in GROUPS:
            for name in sorted(file.name.removesuffix(".yaml") for file in folder.joinpath(group).iterdir()):
                if not name.startswith("_"):
                    config = hydra.compose("calibrate", [f"{group}={name}"])
                    found[f"{group}={name}"] = dict(_flat(OmegaConf.to_container(config[group])))
    return found


if __name__ == "__main__":
    parts = []
    for title, entries in (("names", names()), ("configs", configs())):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        parts.append(f'"{title}": {{\n{lines}\n}}')
    print("{" + ",\n".join(parts) + "}")
