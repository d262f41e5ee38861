"""corners.vnl, from mrgingham and PhotonVision: ``filename x y level``, row by row over the grid."""

import re

import numpy as np

from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError, listed
from torchlens.formats.documents import number
from torchlens.formats.hints import Hints

_LEGEND = re.compile(r"^[ \t]*#[ \t]*filename[ \t]+x[ \t]+y([ \t]+level)?[ \t]*$", re.MULTILINE | re.IGNORECASE)


def recognises(text: str) -> bool:
    return bool(_LEGEND.search(text[:1_000_000]))


def _corner(fields: list[str], line: int) -> tuple[float, float, float]:
    """x, y and weight, which is zero for an unseen corner."""
    if "-" in fields:
        return 0.0, 0.0, 0.0
    x, y, level = (number(field, f"Line {line}: {name}") for field, name in zip((*fields, "0"), ("x", "y", "level")))
    return (0.0, 0.0, 0.0) if level < 0 or x == y == -1 else (x, y, 0.5**level)


def read(text: str, hints: Hints, target: Target | None) -> Observations:
    if target is None:
        raise CalibrationError(
            "It does not describe the board. Give the target (target.cols=... target.rows=... target.spacing=...)."
        )
    legend = _LEGEND.search(text)
    width = 3 if legend is None or legend[1] else 2
    views: dict[str, list[tuple[float, float, float]]] = {}
    starts: dict[str, int] = {}
    for line, content in enumerate(text.split("\n"), 1):
        if content.strip() and not content.lstrip().startswith("#"):
            name, *fields = content.strip().rsplit(None, width)
            if len(fields) != width:
                raise CalibrationError(f"Line {line}: expected filename x y{' level' * (width - 2)}.")
            views.setdefault(name, []).append(_corner(fields, line))
            starts.setdefault(name, line)
    missed = [name for name, corners in views.items() if len(corners) == 1 and not corners[0][2]]
    for name in missed:
        del views[name]
    if not views:
        raise CalibrationError("No board was found in any of its images.")
    points = target.points
    for name, corners in views.items():
        if len(corners) != len(points):
            raise CalibrationError(
                f"Line {starts[name]}: {name} has {len(corners)} corners, but the target has {len(points)}. "
                "cols and rows count inner corners."
            )
    table = np.array(list(views.values()))
    remarks = [f"Skipped, as no board was found: {listed(missed, len(missed))}."] if missed else []
    return Observations(
        points,
        table[..., :2],
        hints.size(None),
        seen=table[..., 2] > 0,
        weights=table[..., 2],
        names=list(views),
        remarks=remarks,
    )
