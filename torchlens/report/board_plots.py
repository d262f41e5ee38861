"""Plots of the target: its fitted shape, and its poses in front of the camera."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from torchlens.calibration import Calibration
from torchlens.errors import CalibrationError, require_type
from torchlens.report.figures import array, arrows, round_number, single
from torchlens.report.rig_plots import draw_cameras_and_targets, target_outlines

MAX_ARROWS = 600


@torch.no_grad()
def plot_board(result: Calibration) -> Figure:
    """Return a plot of the board deformation: its height in colour, and its displacement in the plane as arrows.

    Args:
        result: The result of a calibration.

    Raises:
        CalibrationError: If no board deformation was fitted.
    """
    require_type("result", result, Calibration)
    shape = result.target_shape
    if shape is None:
        raise CalibrationError("This calibration has no board deformation. Fit one with target_warp=True.")
    nominal = result.observations.target_points[result.inliers].unique(dim=0)
    x, y, _ = array((nominal - shape.origin) @ shape.axes).T
    displacement = array((shape(nominal) - nominal) @ shape.axes)
    spots = np.stack([x, y], 1) + array(shape.origin @ shape.axes)[:2]
    width = max(np.ptp(x), np.ptp(y))
    spacing = width / np.sqrt(len(x))
    gain = round_number(0.6 * spacing / max(np.linalg.norm(displacement[:, :2], axis=1).max(), 1e-6 * spacing))
    figure, axes = single(f"Board deformation, arrows x{gain:g}")
    limit = max(np.abs(displacement[:, 2]).max(), 1e-12)
    style: dict[str, Any] = {
        "cmap": "RdBu_r",
        "vmin": -limit,
        "vmax": limit,
        "edgecolors": "#999999",
        "linewidths": 0.4,
    }
    dots = axes.scatter(spots[:, 0], spots[:, 1], c=displacement[:, 2], s=min(20_000 / len(x), 300), **style)
    step = -(-len(x) // MAX_ARROWS)
    arrows(axes, spots[::step], displacement[::step, :2], gain, color="black")
    bar = figure.colorbar(dots, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="along z, in the target's unit")
    bar.ax.ticklabel_format(scilimits=(-2, 3))
    bar.ax.yaxis.set_offset_position("left")
    axes.margins(0.08)
    axes.invert_yaxis()
    axes.set(aspect="equal", xlabel="x, in the target's unit", ylabel="y")
    return figure


@torch.no_grad()
def plot_poses(result: Calibration) -> Figure:
    """Return a plot of the camera and the target's poses in 3-D. Each target is coloured by its tilt.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    outlines = target_outlines(result.observations, result.poses)
    normals = np.cross(outlines[:, 1] - outlines[:, 0], outlines[:, 3] - outlines[:, 0])
    sight = outlines[:, :4].mean(1)
    cosines = np.abs((normals * sight).sum(1)) / (np.linalg.norm(normals, axis=1) * np.linalg.norm(sight, axis=1))
    tilts = np.degrees(np.arccos(cosines.clip(max=1)))
    figure = draw_cameras_and_targets({"": result.camera}, np.eye(4)[None], outlines, tilts)
    axes: Any = figure.axes[0]
    axes.set_title("The target's poses, in its unit", fontsize=11)
    return figure
