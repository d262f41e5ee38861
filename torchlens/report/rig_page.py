"""The report on a rig, and the choice between that and one camera's."""

from html import escape
from pathlib import Path

import numpy as np

from torchlens.calibration import Calibration, RigCalibration
from torchlens.errors import CalibrationError
from torchlens.files import PathLike
from torchlens.report import calibration_plots, gallery, page, rig_plots
from torchlens.report.markup import figure, folded, items, table, verdict_box, write_page

MOST_PAIRS = 28


def write_report(result: Calibration | RigCalibration, path: PathLike, photograph: np.ndarray | None = None) -> Path:
    """Write the page. A ``photograph`` from the camera, grey or RGB, is shown before and after undistortion.

    After ``calibrate_photos``, a small copy of the first one is shown by default. A rig shows a rectified pair of its
    own photographs instead.
    """
    if isinstance(result, Calibration):
        return page.write_camera_report(result, path, photograph)
    if photograph is not None:
        raise CalibrationError("A rig's report shows the photographs that it was calibrated from, and takes no other.")
    said = "".join(f"<p><strong>{escape(line)}</strong></p>" for line in (result.depth_sentence(),) if line)
    body = [
        f"<h1>Rig calibration</h1><p>{escape(result.headline())}</p>",
        verdict_box(said + items(f"{name}: {result.verdict(name)}" for name in result.cameras), result.warnings),
        '<h2>The rig</h2><div class="columns">',
        figure(rig_plots.plot_rig(result), "Each camera with its top edge drawn heavy, and the target in grey."),
        figure(
            rig_plots.plot_depth_error(result),
            "For points that are found as exactly as the target's were. A wrong target size scales every distance.",
        ),
        "</div><h2>Baselines</h2>",
        _baselines(result),
        items(result.notes),
        figure(rig_plots.plot_instants(result), "An instant that is bright in several cameras was not quite still."),
        _rectified(result),
        *(_camera(name, own) for name, own in result.cameras.items()),
    ]
    return write_page(path, "Rig calibration", body)


def _baselines(result: RigCalibration) -> str:
    found = result.baselines()
    found += [result.baseline(*pair) for pair in result.pairs() if result.rig.names[0] not in pair][:MOST_PAIRS]
    rows = (
        (
            f"{b.first} to {b.second}",
            f"{b.length:.6g} \u00b1 {b.std:.2g}",
            f"{b.degrees:.3f} \u00b1 {b.degrees_std:.2g}",
            b.instants,
        )
        for b in found
    )
    return table(("Cameras", "Length, in the target's unit", "Turn, in degrees", "Shared instants"), rows)


def _rectified(result: RigCalibration) -> str:
    """The pair that saw the target together most often, at the instant in the middle of those."""
    pair = result.pairs()[0]
    rows = result.views[[result.rig.index(name) for name in pair]]
    shared = rows[:, (rows >= 0).all(0)]
    views = shared[:, shared.shape[1] // 2].tolist()
    pictures = [gallery.picture(result.cameras[name], view) for name, view in zip(pair, views)]
    if pictures[0] is None or pictures[1] is None:
        return ""
    try:
        drawn = rig_plots.plot_rectified(result.rig.select(pair), pictures[0], pictures[1])
    except CalibrationError as error:
        return f"<h2>Rectified</h2><p>{escape(str(error))}</p>"
    return "<h2>Rectified</h2>" + figure(drawn, "Each line should cross the same things in both images.", "jpeg")


def _camera(name: str, own: Calibration) -> str:
    plots = (
        (calibration_plots.plot_uncertainty(own), "The error to expect in a projected point. White dots were seen."),
        (calibration_plots.plot_residuals(own), "Arrows should point every which way."),
    )
    is_fitted = any(own.std[each] for each in own.camera.names)
    details = f'<div class="columns"><section>{page.parameter_table(own)}</section>'
    details += f"<section>{items(page.camera_facts(own))}</section></div>{page.photographs(own)}"
    return (
        f"<h2>Camera {escape(name)}</h2><p>{escape(own.headline())}</p>{page.meaning(own) if is_fitted else ''}"
        f'<div class="columns">{"".join(figure(*each) for each in plots[0 if is_fitted else 1 :])}</div>'
        + folded("Parameters and photographs" if own.photographs else "Parameters", details)
    )
