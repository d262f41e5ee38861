"""report.html: one file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchlens.calibration import MAX_LISTED, Calibration
from torchlens.errors import counted
from torchlens.files import PathLike, write_whole
from torchlens.geometry.camera import INTRINSICS
from torchlens.report import calibration_plots as plots
from torchlens.report import gallery
from torchlens.report.camera_plots import plot_before_after, plot_distortion
from torchlens.report.figures import encode

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _figure(figure: Figure, caption: str, kind: str = "png") -> str:
    data = base64.b64encode(encode(figure, kind)).decode()
    return (
        f'<figure><img src="data:image/{kind};base64,{data}" '
        f'alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _gallery(result: Calibration) -> str:
    if not result.photographs:
        return ""
    figures = (
        f'<figure class="{"used" if tile.used else "unused"}">'
        f'<img src="data:image/jpeg;base64,{base64.b64encode(tile.jpeg).decode()}" alt="{escape(tile.name)}">'
        f"<figcaption><strong>{escape(tile.name)}</strong><br>{escape(tile.caption)}</figcaption></figure>"
        for tile in gallery.tiles(result)
    )
    return f'<h2>Photographs</h2><p>{escape(gallery.LEGEND)}</p><div class="gallery">{"".join(figures)}</div>'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def _items(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _verdict(result: Calibration) -> str:
    accuracy, *meaning = result.verdict()
    said = f"<p><strong>{escape(accuracy)}</strong> {escape(' '.join(meaning))}</p>"
    if not result.warnings:
        return f'<div class="verdict"><h2>No warnings</h2>{said}</div>'
    title = f"Check before use: {counted(len(result.warnings), 'warning')}"
    return f'<div class="verdict doubtful"><h2>{title}</h2>{said}{_items(result.warnings)}</div>'


def _advice(result: Calibration) -> str:
    views = result.next_views()
    if not views:
        return ""
    steps = "".join(f"<li>{escape(str(view))}.</li>" for view in views)
    caption = "Each outline is the target's outermost points. The heavy edge is the one nearest the camera."
    return (
        f'<h2>To do better</h2><div class="columns">{_figure(plots.draw_next_views(result, views), caption)}<section>'
        "<p>These views would lower the uncertainty most. Distances are in the target's unit. Dots must stay wholly "
        f"in view; other targets may run off the image.</p><ol>{steps}</ol></section></div>"
    )


def _parameters(result: Calibration) -> str:
    header = "Parameter", "Value", "Standard deviation"
    rows = [
        (name, f"{value:.7g}", f"{result.std[name]:.2g}" if result.std[name] else "fixed")
        for name, value in result.parameters().items()
    ]
    shown = len(rows)
    if len(rows) > MAX_LISTED // 2:
        shown = len(result.camera.names) if len(result.camera.names) <= MAX_LISTED else len(INTRINSICS)
    return _table(header, rows[:shown]) + (
        _folded(f"{len(rows) - shown} more", _table(header, rows[shown:])) if rows[shown:] else ""
    )


def _facts(result: Calibration) -> list[str]:
    camera = result.camera
    horizontal, vertical, diagonal = camera.field_of_view()
    return [
        "Image: {} x {} px.".format(*camera.image_size),
        f"Field of view: {horizontal:.1f} x {vertical:.1f} degrees, {diagonal:.1f} on the diagonal.",
        f"Pixels that have a ray: {camera.valid_fraction():.1%}.",
        *result.notes,
    ]


def write_report(result: Calibration, path: PathLike, photograph: np.ndarray | None = None) -> Path:
    """Write the page. A ``photograph`` from the camera, grey or RGB, is shown before and after undistortion.

    After ``calibrate_photos``, a small copy of the first one is shown by default.
    """
    if photograph is None:
        photograph = gallery.first_picture(result)
    figures = (
        (plots.plot_coverage(result), "The lens is measured only where there are points."),
        (
            plots.plot_uncertainty(result),
            "The error to expect in a projected point. White dots are the points that were seen.",
        ),
        (
            plots.plot_residuals(result),
            "Arrows should point every which way. Rings or swirls mean that the model is too simple.",
        ),
        (plots.plot_histogram(result), "Long tails come from blurred or wrongly detected points."),
        (plots.plot_views(result), "A view far above the rest is worth retaking."),
        (plot_distortion(result.camera), "How the lens moves each pixel. Grey pixels have no ray."),
    )
    views = zip(
        result.observations.names,
        result.inliers.sum(1).tolist(),
        (f"{rms:.3f}" for rms in result.view_rms.tolist()),
    )
    outliers = [(view, point, f"{error:.2f}") for view, point, error in result.outliers]
    body = [
        f"<h1>Camera calibration</h1><p>{escape(result.headline())}</p>",
        _verdict(result),
        f'<div class="columns"><section><h2>Parameters</h2>{_parameters(result)}</section>',
        f"<section><h2>Camera</h2>{_items(_facts(result))}</section></div>",
        '<h2>Fit</h2><div class="columns">',
        *(_figure(*pair) for pair in figures),
        "</div>",
        _advice(result),
        _gallery(result),
        "<h2>Before and after</h2>",
        "<p>No photograph was given to undistort.</p>"
        if photograph is None
        else _figure(
            plot_before_after(result.camera, photograph),
            "Straight edges should be straight on the right.",
            "jpeg",
        ),
        "<h2>Details</h2>",
        _folded(counted(len(result.poses), "view"), _table(("View", "Points", "RMS (px)"), views)),
        _folded(counted(len(outliers), "rejected point"), _table(("View", "Point", "Error (px)"), outliers))
        if outliers
        else "",
    ]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><title>Camera calibration</title>'
        f"<style>{resources.files('torchlens.report').joinpath('page.css').read_text()}</style>"
    )
    return write_whole(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n",
    )
