"""corners.vnl, from mrgingham and PhotonVision: ``filename x y level``, row by row over the grid."""

import re

import numpy as np

from torchlens import limits
from torchlens.data.observations import Observations, of_padded
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError, listed
from torchlens.formats.detections.text import Block, Labels, Text, require_few_rows
from torchlens.formats.hints import Hints
from torchlens.formats.values import number

_LEGEND = re.compile(r"^[ \t]*+#[ \t]*filename[ \t]+x[ \t]+y\b(.*)$", re.MULTILINE | re.IGNORECASE)
# Lines, file names, and their numbers, with -1 for a dash.
Rows = tuple[list[int], np.ndarray, np.ndarray]


def recognises(text: Text) -> bool:
    return bool(_LEGEND.search(text.head))


def _columns(text: Text) -> list[str]:
    legend = _LEGEND.search(text.head)
    last = legend[1].lower().split() if legend else ["level"]
    if last not in ([], ["level"], ["weight"]):
        raise CalibrationError(f"After x and y its legend may have level or weight, but it has {listed(last)[:60]}.")
    return ["x", "y", *last]


def _rows(block: Block, columns: list[str]) -> Rows:
    numbered = enumerate(block.text.split("\n"), block.first_line)
    rows = {line: content for line, content in numbered if content.lstrip()[:1] not in ("", "#")}
    if not rows:
        return [], np.zeros(0, object), np.zeros((0, len(columns)))
    undashed = ("\n".join(rows.values()) + "\n").replace(" - ", " -1 ").replace(" - ", " -1 ").replace(" -\n", " -1\n")
    try:
        table = np.loadtxt(
            undashed.split("\n"), [("name", "O"), ("values", "f8", len(columns))], comments=None, ndmin=1
        )
        if np.isfinite(table["values"]).all():
            return list(rows), table["name"], table["values"]
    except ValueError:
        pass  # A name has spaces, or a row is faulty.
    names, values = [], []
    for line, content in rows.items():
        name, *fields = content.strip().rsplit(None, len(columns))
        if len(fields) != len(columns):
            raise CalibrationError(f"Line {line}: expected filename {' '.join(columns)}.")
        names.append(name)
        values.append(
            [-1.0 if field == "-" else number(field, f"Line {line}: {key}") for field, key in zip(fields, columns)]
        )
    return list(rows), np.array(names, object), np.array(values)


def _weights(values: np.ndarray, columns: list[str]) -> np.ndarray:
    """Return each corner's weight. A negative value in the file marks an unseen corner, whose weight is zero."""
    weights = np.ones(len(values))
    if len(columns) == 3:
        weights = values[:, 2] if columns[2] == "weight" else 0.5 ** values[:, 2].clip(min=0)
    return np.where((values < 0).any(1), 0.0, weights)


def read(text: Text, hints: Hints, target: Target | None) -> Observations:
    if target is None:
        raise CalibrationError(
            "It does not describe the board. Give the target (target.cols=... target.rows=... target.spacing=...)."
        )
    columns = _columns(text)
    labels = Labels()
    room = min(text.line_count, limits.POINTS)
    count = 0
    lines, views, values = np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, len(columns)))
    for block in text.blocks():
        own_lines, own_names, own_values = _rows(block, columns)
        start = count
        count = count + len(own_lines)
        require_few_rows(count)
        lines[start:count] = own_lines
        views[start:count] = labels.numbered(own_names)
        values[start:count] = own_values
    text.release()
    views = views[:count]
    names = list(labels)
    points = target.points.numpy()
    weights = _weights(values[:count], columns)
    lengths = np.bincount(views, minlength=len(names))
    is_missed = (lengths == 1) & (np.bincount(views, weights, len(names)) == 0)
    if is_missed.all():
        raise CalibrationError("No board was found in any of its images.")
    for view in np.flatnonzero(~is_missed & (lengths != len(points))):
        raise CalibrationError(
            f"Line {lines[(views == view).argmax()]}: {names[view]} has {lengths[view]} corners, but the target has "
            f"{len(points)}. cols and rows count inner corners."
        )
    order = np.argsort(views, kind="stable")
    order = order[~is_missed[views[order]]].reshape(-1, len(points))
    found, missed = ([name for name, flag in zip(names, is_missed) if flag == wanted] for wanted in (False, True))
    weights = weights[order]
    everywhere = np.ones(order.shape, bool)
    observations = of_padded(
        np.tile(points, (len(order), 1, 1)),
        values[order, :2],
        weights,
        weights > 0,
        everywhere,
        hints.size(None),
        found,
    )
    if missed:
        observations.remarks.append(f"Skipped, as no board was found: {listed(missed, len(missed))}.")
    return observations
