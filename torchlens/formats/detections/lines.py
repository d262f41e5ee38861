"""Points on straight lines, as a CSV file with the columns line, u and v, and optionally view."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, error_prefix, read_bytes
from torchlens.formats.detections.csv_table import CONSTANTS, read_constants, require_labels
from torchlens.formats.detections.spreadsheets import read_table
from torchlens.formats.detections.text import Text
from torchlens.formats.hints import Hints


class LineFile(NamedTuple):
    lines: list[np.ndarray]
    image_size: tuple[int, int]
    images: list[str] | None


def load_lines(path: PathLike, image_size: Sequence[int] | None) -> LineFile:
    """Read the points of each line. Lines of different views may have the same label."""
    content = read_bytes(path, limits.DETECTION_FILE_BYTES)
    with error_prefix(path):
        table = read_table(Text(content), ("line", "u", "v"), ("view", *CONSTANTS), ("u", "v"))
        for name in table.labels:
            require_labels(table, name)
        constants = read_constants(table)
        size = Hints(image_size).size([constants[name] for name in CONSTANTS[:2] if name in constants] or None)
        if image_size is not None and tuple(image_size) != size:
            raise CalibrationError(f"It is for images of {size}, not {tuple(image_size)}. Drop image_size.")
        pixels = np.column_stack([table.columns["u"], table.columns["v"]])
        table.require(np.isnan(pixels).sum(-1) == 1, "it has only one of u and v.")
        is_outside = np.logical_or(*((pixels < -1) | (pixels > size)).T)
        table.require(is_outside, f"the point is outside the image of {size[0]} x {size[1]} pixels.")
        views = table.columns.get("view", np.zeros(len(pixels), int))
        keys = views.astype(int) * len(table.labels["line"]) + table.columns["line"]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        if len(counts) > limits.VIEWS:
            raise CalibrationError(f"It has more than the limit of {limits.VIEWS:,} lines.")
    lines = np.split(pixels[np.argsort(keys, kind="stable")], counts.cumsum()[:-1])
    return LineFile(
        lines, size, [table.labels["view"][view] for view in views[first]] if "view" in table.labels else None
    )
