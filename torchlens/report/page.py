"""The report on one camera."""

import base64
from html import escape
from pathlib import Path

import numpy as np

from torchlens.calibration import MAX_LISTED, Calibration
from torchlens.errors import counted
from torchlens.files import PathLike
from torchlens.geometry.camera import INTRINSICS
from torchlens.report import calibration_plots as plots
from torchlens.report import gallery
from torchlens.report.camera_plots import plot_before_after, plot_distortion
from torchlens.report.markup import (
    WITH_COLOUR_BAR,
    WITH_LEGEND,
    Margins,
    figure,
    folded,
    items,
    table,
    verdict_box,
    write_page,
)


def photographs(result: Calibration) -> str:
    if not result.photographs:
        return ""
    figures = (
        f'<figure class="{"used" if tile.used else "unused"}">'
        f'<img src="data:image/jpeg;base64,{base64.b64encode(tile.jpeg).decode()}" alt="{escape(tile.name)}">'
        f"<figcaption><strong>{escape(tile.name)}</strong><br>{escape(tile.caption)}</figcaption></figure>"
        for tile in gallery.tiles(result)
    )
    return f'<h2>Photographs</h2><p>{escape(gallery.LEGEND)}</p><div class="gallery">{"".join(figures)}</div>'


def meaning(result: Calibration) -> str:
    accuracy, *rest = result.verdict()
    return f"<p><strong>{escape(accuracy)}</strong> {escape(' '.join(rest))}</p>"


def _advice(result: Calibration) -> str:
    views = result.next_views()
    if not views:
        return ""
    steps = "".join(f"<li>{escape(str(view))}.</li>" for view in views)
    caption = "Each outline is the target's outermost points. The heavy edge is the one nearest the camera."
    drawn = figure(plots.draw_next_views(result, views), caption, margins=Margins())
    return (
        f'<h2>To do better</h2><div class="columns">{drawn}<section>'
        "<p>These views would lower the uncertainty most. Distances are in the target's unit. Dots must stay wholly "
        f"in view; other targets may run off the image.</p><ol>{steps}</ol></section></div>"
    )


def parameter_table(result: Calibration) -> str:
    header = "Parameter", "Value", "Standard deviation"
    rows = [
        (name, f"{value:.7g}", f"{result.std[name]:.2g}" if result.std[name] else "fixed")
        for name, value in result.parameters().items()
    ]
    shown = len(rows)
    if len(rows) > MAX_LISTED // 2:
        shown = len(result.camera.names) if len(result.camera.names) <= MAX_LISTED else len(INTRINSICS)
    return table(header, rows[:shown]) + (
        folded(f"{len(rows) - shown} more", table(header, rows[shown:])) if rows[shown:] else ""
    )


def camera_facts(result: Calibration) -> list[str]:
    camera = result.camera
    horizontal, vertical, diagonal = camera.field_of_view()
    return [
        "Image: {} x {} px.".format(*camera.image_size),
        f"Field of view: {horizontal:.1f} x {vertical:.1f} degrees, {diagonal:.1f} on the diagonal.",
        f"Pixels that have a ray: {camera.valid_fraction():.1%}.",
        *result.notes,
    ]


def _room_for_names(result: Calibration) -> Margins:
    names = result.observations.names
    letters = min(max(map(len, names)), plots.LONGEST_NAME) if len(names) <= plots.MAX_NAMED_VIEWS else 0
    return Margins(bottom=max(Margins().bottom, 0.04 + 0.017 * letters))


def write_camera_report(result: Calibration, path: PathLike, photograph: np.ndarray | None) -> Path:
    if photograph is None:
        photograph = gallery.picture(result, 0)
    figures = (
        (plots.plot_coverage(result), "The lens is measured only where there are points.", WITH_LEGEND),
        (
            plots.plot_uncertainty(result),
            "The error to expect in a projected point. White dots are the points that were seen.",
            WITH_COLOUR_BAR,
        ),
        (
            plots.plot_residuals(result),
            "Arrows should point every which way. Rings or swirls mean that the model is too simple.",
            Margins(),
        ),
        (plots.plot_histogram(result), "Long tails come from blurred or wrongly detected points.", Margins()),
        (plots.plot_views(result), "A view far above the rest is worth retaking.", _room_for_names(result)),
        (plot_distortion(result.camera), "How the lens moves each pixel. Grey pixels have no ray.", WITH_COLOUR_BAR),
    )
    views = zip(
        result.observations.names,
        result.inliers.sum(1).tolist(),
        (f"{rms:.3f}" for rms in result.view_rms.tolist()),
    )
    outliers = [(view, point, f"{error:.2f}") for view, point, error in result.outliers]
    body = [
        f"<h1>Camera calibration</h1><p>{escape(result.headline())}</p>",
        verdict_box(meaning(result), result.warnings),
        f'<div class="columns"><section><h2>Parameters</h2>{parameter_table(result)}</section>',
        f"<section><h2>Camera</h2>{items(camera_facts(result))}</section></div>",
        '<h2>Fit</h2><div class="columns">',
        *(figure(drawn, caption, margins=margins) for drawn, caption, margins in figures),
        "</div>",
        _advice(result),
        photographs(result),
        "<h2>Before and after</h2>",
        "<p>No photograph was given to undistort.</p>"
        if photograph is None
        else figure(
            plot_before_after(result.camera, photograph),
            "Straight edges should be straight on the right.",
            "jpeg",
        ),
        "<h2>Details</h2>",
        folded(counted(len(result.poses), "view"), table(("View", "Points", "RMS (px)"), views)),
        folded(counted(len(outliers), "rejected point"), table(("View", "Point", "Error (px)"), outliers))
        if outliers
        else "",
    ]
    return write_page(path, "Camera calibration", body)
