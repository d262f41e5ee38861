"""A target to print at true scale."""

import math
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path as Outline

from torchlens import limits
from torchlens.data.targets import AprilGrid, ArucoGrid, Charuco, CircleGrid, Target
from torchlens.errors import CalibrationError, unknown
from torchlens.files import PathLike, write_whole
from torchlens.report.figures import encode

Unit = Literal["m", "cm", "mm", "in"]
Paper = Literal["auto", "fit", "a4", "a3", "a2", "a1", "a0", "letter"]
MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "in": 25.4}
PAPERS = {
    "a4": (297, 210),
    "a3": (420, 297),
    "a2": (594, 420),
    "a1": (841, 594),
    "a0": (1189, 841),
    "letter": (279.4, 215.9),
}
MARGIN_MM, RULER_MM = 12.0, 100.0
PNG_DPI = 300
_KINDS = ("pdf", "svg", "png")


def _page(paper: str, width: float, height: float) -> tuple[str, float, float]:
    needed = max(width + 2 * MARGIN_MM, RULER_MM + 2 * MARGIN_MM), height + 2 * MARGIN_MM
    if paper == "fit":
        return "a page cut to fit", *needed
    if paper not in (*PAPERS, "auto"):
        raise unknown("paper", paper, ("auto", "fit", *PAPERS))
    for name in PAPERS if paper == "auto" else [paper]:
        across, down = PAPERS[name][:: 1 if width >= height else -1]
        if across >= needed[0] and down >= needed[1]:
            return name.capitalize(), across, down
    raise CalibrationError(
        f"The pattern is {width:.0f} x {height:.0f} mm, which does not fit paper={paper}. "
        "Check spacing and its unit, or use paper=fit."
    )


def write_board(target: Target, path: PathLike, *, unit: Unit = "m", paper: Paper = "auto") -> str:
    """Write a target to print, with a ruler to check the print by.

    Args:
        target: One of ``tl.targets``.
        path: The file to write, whose name ends in .pdf, .svg or .png.
        unit: The unit of the target's spacing: ``m``, ``cm``, ``mm`` or ``in``.
        paper: ``a4`` to ``a0``, ``letter``, ``fit``, or ``auto`` for the smallest A size that holds it.

    Returns:
        A description of the page, for a person to read.

    Raises:
        CalibrationError: If the file's name has another ending, if the unit is unknown, or if the page is too large for
            a PNG.
    """
    kind = Path(path).suffix[1:].lower()
    if kind not in _KINDS:
        raise CalibrationError(f"A board's file name ends in .pdf, .svg or .png, unlike {Path(path).name}.")
    if unit not in MILLIMETRES:
        raise unknown("unit", unit, MILLIMETRES)
    art = target.artwork()
    scale = MILLIMETRES[unit]
    shapes = [
        Outline([(x, y), (x + w, y), (x + w, y + h), (x, y + h), (x, y)], closed=True) for x, y, w, h in art.rectangles
    ]
    # As one path, neighbouring cells show no seam.
    ink = Outline.make_compound_path(*shapes, *(Outline.circle((x, y), radius) for x, y, radius in art.discs))
    points = np.asarray(ink.vertices) * (scale, -scale if target.y_up else scale)
    low = points.min(0)
    high = points.max(0)
    name, width, height = _page(paper, *(high - low))
    if kind == "png" and width * height * (PNG_DPI / 25.4) ** 2 > limits.IMAGE_PIXELS:
        raise CalibrationError(f"A page of {width:.0f} x {height:.0f} mm is too large for a PNG. Write a PDF.")

    figure = Figure(figsize=(width / 25.4, height / 25.4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    axes.add_patch(
        PathPatch(
            Outline(points + (np.array([width, height]) - low - high) / 2, ink.codes),
            facecolor="black",
            linewidth=0,
            snap=False,
        )
    )
    axes.errorbar([MARGIN_MM, MARGIN_MM + RULER_MM], [height - 6] * 2, 0.8, color="grey", linewidth=0.5)
    size = f"spacing {target.spacing * scale:g} mm"
    if isinstance(target, AprilGrid):
        size = f"tag {target.tag * scale:g} mm, gap {target.gap:g}"
    if isinstance(target, ArucoGrid):
        size = f"marker {target.marker * scale:g} mm, gap {target.gap_share:g}"
    if isinstance(target, ArucoGrid | Charuco):
        size += f", {target.dictionary}"
    if isinstance(target, CircleGrid) and target.is_staggered:
        size += ", hexagonal" if target.hexagonal else ", asymmetric"
    what = f"{type(target).__name__} {target.cols} x {target.rows}, {size}"
    axes.text(MARGIN_MM + 1, height - 6.7, f"This line is {RULER_MM:g} mm. {what}.", color="grey", fontsize=6)
    write_whole(path, encode(figure, kind, PNG_DPI))
    return f"{what}, on {name} ({math.ceil(width)} x {math.ceil(height)} mm)"
