"""ROS's ost.txt or .ini, which holds one camera or a pair, and does not name its model."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.formats.cameras import opencv, stereo
from torchlens.formats.cameras.common import Cameras
from torchlens.formats.documents import check_size
from torchlens.formats.hints import Hints
from torchlens.formats.values import numbers
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses

_SECTION = re.compile(r"\[(.+)\]")
_RENAMED = {"width": "image_width", "height": "image_height", "projection": "projection_matrix"}
Document = dict[str, dict[str, Any]]


def is_ost(text: str) -> bool:
    return all(re.search(rf"(?mi)^[ \t]*+{line}[ \t]*$", text[:100_000]) for line in (r"\[image\]", "camera matrix"))


def parse(text: str) -> Document:
    """Each camera's keys by its name. A key is a line, and its value the lines of numbers below."""
    check_size(text, limits.LITERAL_BYTES, "an ost.txt")
    cameras: Document = {}
    size: dict[str, Any] = {}
    block: dict[str, Any] = {}
    key = ""
    for number, line in enumerate((re.split("[#;]", each)[0].strip() for each in text.split("\n")), 1):
        if section := _SECTION.fullmatch(line):
            name = section[1].rpartition("/")[2]
            key = ""
            block = {}
            if name.lower() == "image":
                size = block
            elif name in cameras:
                raise CalibrationError(f"Line {number}: there are two cameras named {name}.")
            elif name.lower() != "externals":
                block = cameras[name] = dict(size)
        elif line[:1].isalpha():
            if key and not block[key]:
                raise CalibrationError(f"Line {number}: {key} must be followed by numbers, not by {line[:40]!r}.")
            key = _RENAMED.get(line.lower(), line.lower())
            block[key] = ""
        elif key and line:
            block[key] = f"{block[key]} {line}".strip()
    return cameras


def read(document: Document) -> Cameras:
    return {name: partial(_camera, name, entry) for name, entry in document.items()}


def _camera(name: str, entry: dict[str, Any], hints: Hints) -> Camera:
    camera = opencv.camera(entry, hints)
    camera.provenance = replace(camera.provenance, name=name)
    return camera


def extrinsics(document: Document) -> dict[str, Poses] | None:
    keys = {"rectification": 9, "projection_matrix": 12}
    if not all(keys.keys() <= entry.keys() for entry in document.values()):
        return None
    if not all(any(numbers(entry["projection_matrix"], "projection", 12)) for entry in document.values()):
        return None  # These cameras were never rectified.
    return {
        name: stereo.from_common_frame(*(numbers(entry[key], key, count) for key, count in keys.items()))
        for name, entry in document.items()
    }
