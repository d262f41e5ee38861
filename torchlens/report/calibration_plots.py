"""Plots of a calibration's coverage, residuals and uncertainty."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlens.analysis.staged import StagedFit
from torchlens.calibration import Calibration, NextView
from torchlens.errors import require_type
from torchlens.report.figures import BLUE, GREY, RED, array, arrows, as_image, heat_map, round_number, single

# More arrows than this hide each other, so they are averaged over cells instead.
MAX_ARROWS = 1500
MAX_DOTS = 30_000
MAX_NAMED_VIEWS = 30
LONGEST_NAME = 18


def _used(result: Calibration) -> tuple[np.ndarray, np.ndarray]:
    return array(result.observations.image_points[result.inliers]), array(result.residuals[result.inliers])


def _dots(axes: Axes, spots: np.ndarray, most: int, **style: Any) -> None:
    # A random sample: an even stride would pick out whole columns of the target.
    u, v = spots[np.random.default_rng(0).permutation(len(spots))[:most]].T
    axes.scatter(u, v, **style)


def plot_coverage(result: Calibration) -> Figure:
    """Return a plot of where in the image the target was seen, and of the points that were rejected.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    figure, axes = single("Coverage")
    spots = _used(result)[0]
    observations = result.observations
    _dots(
        axes,
        spots,
        MAX_DOTS,
        s=max(1, min(8, 8000 / len(spots))),
        color=BLUE,
        linewidths=0,
        label="used",
    )
    rejected = array(observations.image_points[(observations.weights > 0) & ~result.inliers])
    if len(rejected):
        _dots(axes, rejected, MAX_DOTS, s=22, color=RED, marker="x", linewidths=1, label="rejected")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    as_image(axes, observations.image_size)
    return figure


def _field(result: Calibration) -> tuple[np.ndarray, np.ndarray, str]:
    spots, errors = _used(result)
    if len(spots) <= MAX_ARROWS:
        return spots, errors, "each point"
    side = max(result.observations.image_size) / 28
    _, cell, counts = np.unique((spots // side) @ np.array([1, 1000]), return_inverse=True, return_counts=True)
    spots, errors = (
        np.stack([np.bincount(cell, column) / counts for column in values.T], -1) for values in (spots, errors)
    )
    return spots, errors, "mean of each cell"


def _gain(result: Calibration) -> float:
    typical = float(np.percentile(np.hypot(*_field(result)[1].T), 90))
    return round_number(max(result.observations.image_size) / 25 / max(typical, 1e-9))


def _draw_field(axes: Axes, result: Calibration, gain: float) -> str:
    spots, errors, kind = _field(result)
    arrows(axes, spots, errors, gain, color=BLUE)
    as_image(axes, result.observations.image_size)
    return f"{kind}, magnified {gain:g} times"


def plot_residuals(result: Calibration) -> Figure:
    """Return a plot of arrows from the observed to the projected points. A pattern means that the model is too simple.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    figure, axes = single("")
    axes.set_title(f"Residuals: {_draw_field(axes, result, _gain(result))}", fontsize=11)
    return figure


def plot_histogram(result: Calibration) -> Figure:
    """Return a histogram of the residuals' coordinates, with a Gaussian of the same standard deviation.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    figure, axes = single("Residual histogram")
    errors = _used(result)[1].ravel()
    sigma = max(result.rms / math.sqrt(2), 1e-12)
    edges = np.linspace(-5 * sigma, 5 * sigma, 52)
    axes.hist(errors.clip(edges[0], edges[-1]), edges.tolist(), color=BLUE, label="u and v")
    x = np.linspace(edges[0], edges[-1], 200)
    bell = len(errors) * (edges[1] - edges[0]) * np.exp(-0.5 * (x / sigma) ** 2) / (sigma * math.sqrt(math.tau))
    axes.plot(x, bell, color=RED, label=f"Gaussian, {sigma:.3g} px")
    axes.set(xlabel="error (px)", ylabel="count")
    axes.legend(frameon=False)
    return figure


def plot_views(result: Calibration) -> Figure:
    """Return a plot of each view's RMS reprojection error.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    figure, axes = single("Error per view")
    errors = array(result.view_rms)
    names = result.observations.names
    if len(names) <= MAX_NAMED_VIEWS:
        axes.bar(range(len(names)), errors, color=BLUE)
        labels = [name if len(name) <= LONGEST_NAME else "\u2026" + name[1 - LONGEST_NAME :] for name in names]
        axes.set_xticks(
            range(len(names)), labels, rotation=90 if max(map(len, labels)) > 2 else 0, fontsize=8, parse_math=False
        )
    else:
        axes.stairs(errors, np.arange(len(names) + 1) - 0.5, fill=True, color=BLUE)
        axes.set_xlabel("view, in order")
    axes.axhline(result.rms, color=GREY, linestyle="--", label=f"all views, {result.rms:.3g} px")
    axes.set(ylabel="RMS (px)", ylim=(0, max(errors.max(), 1e-12) * 1.15))
    axes.legend(frameon=False, loc="upper right")
    return figure


def plot_uncertainty(result: Calibration) -> Figure:
    """Return a map of the projection error to expect at each pixel, with the observed points over it.

    Args:
        result: The result of a calibration.
    """
    require_type("result", result, Calibration)
    figure, axes = single("Projection uncertainty")
    pixels = result.camera.pixel_grid(64, 48)
    spots = _used(result)[0]
    heat_map(figure, axes, pixels, *result.uncertainty(pixels), "expected error (px)")
    _dots(axes, spots, 2000, s=2, color="white", alpha=0.5, linewidths=0)
    as_image(axes, result.observations.image_size)
    return figure


def plot_next_views(result: Calibration, count: int = 5) -> Figure:
    """Return a plot of where to hold the target next. A heavy line marks the edge to bring nearer.

    Args:
        result: The result of a calibration.
        count: The number of views to suggest.
    """
    require_type("result", result, Calibration)
    return draw_next_views(result, result.next_views(count))


def draw_next_views(result: Calibration, views: list[NextView]) -> Figure:
    figure, axes = single("Where to hold the target next")
    _dots(axes, _used(result)[0], 2000, s=2, color="#bbbbbb", linewidths=0)
    points = result.observations.target_points.detach()[result.observations.present]
    (left, top, depth), (right, bottom, _) = (each.tolist() for each in points.aminmax(dim=0))
    corners = points.new_tensor(
        [[left, top, depth], [right, top, depth], [right, bottom, depth], [left, bottom, depth]]
    )
    sides = torch.lerp(corners[:, None], corners.roll(-1, 0)[:, None], torch.linspace(0, 1, 20).to(points)[:, None])
    for number, view in enumerate(views, 1):
        placed = view.pose(sides.flatten(0, 1)).detach().view(4, -1, 3)
        colour = f"C{number - 1}"
        pixels, valid = result.camera.project(placed)
        outline = array(torch.where(valid[..., None], pixels, torch.nan))
        nearest = placed.norm(dim=-1).mean(1).argmin()
        for side, line in enumerate(outline):
            axes.plot(*line.T, color=colour, linewidth=4 if side == nearest else 1.2, solid_capstyle="round")
        u, v = array(pixels[valid & result.camera.contains(pixels)].mean(0)) + max(result.camera.image_size) / 40 * (
            number - 3
        )
        axes.text(u, v, str(number), color=colour, fontsize=14, weight="bold", ha="center", va="center", clip_on=True)
    as_image(axes, result.observations.image_size)
    return figure


def plot_stages(staged: StagedFit) -> Figure:
    """Return plots of the residuals after each stage, with a row for each basis. All but the first share a scale.

    Args:
        staged: The result of ``tl.analysis.fit_in_stages``.
    """
    require_type("staged", staged, StagedFit)
    rows = [[stage for stage in staged.stages if stage.basis == basis] for basis in ("complete", "odd")]
    figure = Figure(figsize=(3.9 * len(rows[0]), 6.8), layout="constrained")
    for row, panels in zip(rows, figure.subplots(2, len(rows[0]), squeeze=False)):
        for number, (stage, axes) in enumerate(zip(row, panels)):
            gain = _gain(rows[0][min(number, 1)].result)
            _draw_field(axes, stage.result, gain)
            verdict = f"+{len(stage.added)} terms" + ("" if stage.kept else ", not kept") if number else "no terms"
            axes.set_title(f"{stage.basis}: {verdict}\nRMS {stage.result.rms:.3f} px, arrows x{gain:g}", fontsize=10)
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    return figure
