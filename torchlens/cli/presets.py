"""The experiments that come with the package."""

import re
from importlib import resources
from typing import NamedTuple


class Preset(NamedTuple):
    command: str
    summary: str


def built_in() -> dict[str, Preset]:
    """Return the presets by name. Each file describes itself in a comment: ``# torchlens COMMAND: summary``."""
    files = sorted(resources.files("torchlens.configs").joinpath("experiment").iterdir(), key=lambda file: file.name)
    headings = {
        file.name.removesuffix(".yaml"): re.search(r"^# torchlens (\w+): (.*)", file.read_text(), re.MULTILINE)
        for file in files
        if file.name.endswith(".yaml")
    }
    return {name: Preset(*heading.groups()) for name, heading in headings.items() if heading}
