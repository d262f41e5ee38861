"""What a config.yaml may build without ``trust=true``. Any other ``_target_`` could run any code."""

import re
from collections.abc import Iterator
from importlib import import_module, resources
from importlib.resources.abc import Traversable
from typing import Any

from torchlens.cli.text import interpolates
from torchlens.errors import CalibrationError


def _offered(folder: Traversable) -> Iterator[str]:
    for each in folder.iterdir():
        if each.is_dir():
            yield from _offered(each)
        elif each.name.endswith(".yaml"):
            yield from re.findall(r"^ *_target_: (\S+)", each.read_text(), re.MULTILINE)


def _own_classes() -> Iterator[str]:
    """Yield the public classes of lenses, targets and geometry, by their public names and by their modules."""
    for place in ("torchlens", "torchlens.models", "torchlens.targets"):
        module = import_module(place)
        names = ("Camera", "Poses", "Rig", "Handheld") if place == "torchlens" else module.__all__
        for name in names:
            if isinstance(kind := getattr(module, name), type):
                yield from (f"{place}.{name}", f"{kind.__module__}.{kind.__name__}")
    yield "torchlens.Camera.from_model"


def _entries(value: Any, key: Any = None) -> Iterator[tuple[Any, Any]]:
    yield key, value
    if isinstance(value, dict | list):
        for inner, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(each, inner)


def require_harmless(settings: dict[str, Any]) -> None:
    """Raise an error if the settings name a class that our configs do not offer, or call an OmegaConf resolver."""
    allowed = {*_offered(resources.files("torchlens.configs")), *_own_classes()}
    for key, value in _entries(settings):
        is_call = isinstance(value, str) and interpolates(value) and ":" in value
        if is_call or (key == "_target_" and not (isinstance(value, str) and value in allowed)):
            raise CalibrationError(
                f"Its {key} is {repr(value)[:100]}, which could run any code. If you trust this file, add trust=true."
            )
