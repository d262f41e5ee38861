"""Rejecting rows that would be read as a view or a camera of their own by mistake, such as totals or damaged labels."""

import difflib
import re
import unicodedata

import numpy as np

from torchlens.errors import counted, listed
from torchlens.formats.detections.spreadsheets import Table

_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt|average|mean|.* total", re.IGNORECASE)
# No view is of use with fewer points.
_FEW = 4
_ALIKE = 0.7  # the share of their letters that two labels have in common
# Each takes a pass over the table.
_MOST_CHECKS = 20


def _normalized_label(label: str) -> str:
    """Return the label without its case, its spaces and its non-ASCII letters."""
    return re.sub(r"[^!-~]|\?", "", unicodedata.normalize("NFC", label).casefold())


def refuse_stray_rows(table: Table, keys: list[np.ndarray]) -> None:
    """Raise an error for such a row. ``keys`` are the columns that identify a point within a view."""
    views = table.columns["view"]
    labels = table.labels["view"]
    u = table.columns["u"]
    counts = np.bincount(views)
    small = np.flatnonzero(counts < _FEW)
    if len(small) in (0, len(labels)):
        return
    first_row = table.first_rows("view")
    total = np.nansum(u)
    larger = {_normalized_label(label): view for view, label in enumerate(labels) if counts[view] >= _FEW}
    alike = []
    for view in small:
        row = first_row[view]
        label = labels[view]
        if counts[view] == 1 and (_SUMMARY.fullmatch(label.rstrip(":")) or np.isclose(2 * u[row], total, 1e-6, 0)):
            raise table.fault(row, f"{label[:40]!r} sums up the other rows, and is no view. Remove it.")
        if (other := larger.get(_normalized_label(label))) is not None:
            alike.append((row, label, other))
    for row, label, other in alike[:_MOST_CHECKS]:
        is_near = (
            difflib.SequenceMatcher(None, label[-200:].casefold(), labels[other][-200:].casefold()).ratio() > _ALIKE
        )
        if is_near and not np.logical_and.reduce([views == other, *(key == key[row] for key in keys)]).any():
            raise table.fault(
                row, f"view {label[:60]!r} looks like a damaged {labels[other][:60]!r}, which lacks this point."
            )


def refuse_stray_cameras(table: Table) -> None:
    """Raise an error for a row of a rig's table whose camera is a total, or a misspelling of another's name."""
    labels = table.labels["camera"]
    counts = np.bincount(table.columns["camera"])
    first_row = table.first_rows("camera")
    is_ours = "format_version" in table.columns
    larger = [label for label, count in zip(labels, counts) if 2 * count > counts.max()]
    by_spelling = {_normalized_label(label): label for label in larger if label.isascii()}
    for camera in np.flatnonzero(2 * counts <= counts.max()):
        label, row = labels[camera], first_row[camera]
        if counts[camera] == 1 and _SUMMARY.fullmatch(label.rstrip(":")):
            raise table.fault(row, f"{label[:40]!r} sums up the other rows, and is no camera. Remove it.")
        if not is_ours and (other := by_spelling.get(_normalized_label(label))) is not None:
            raise table.fault(row, f"camera {label[:60]!r} looks like a damaged {other[:60]!r}.")
        if not is_ours and counts[camera] < _FEW <= counts.max():
            raise table.fault(
                row,
                f"camera {label[:60]!r} has only {counted(int(counts[camera]), 'row')}, which is too few for a view. "
                f"The cameras seem to be {listed([each[:60] for each in larger])}.",
            )
