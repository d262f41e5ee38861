"""Plots of a rig: its extrinsics, its reprojection errors and its triangulation accuracy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlens.calibration import RigCalibration
from torchlens.data.observations import Observations
from torchlens.errors import require_type
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig, World, unit_in_words
from torchlens.nn import Rectify
from torchlens.report.camera_plots import preview
from torchlens.report.figures import GREY, RED, SIZE, array, single

MOST_TARGETS, MOST_PAIRS, MOST_LABELS = 30, 8, 40
# A camera is drawn no wider than this many degrees off its axis.
WIDEST = 40.0


def _plain(name: str) -> str:
    return name.replace("$", r"\$")


def _pyramid(camera: Camera) -> np.ndarray:
    """The corners of its view at a depth of 1: top left, top right, bottom right, bottom left."""
    horizontal, vertical, _ = (float(angle) / 2 for angle in camera.field_of_view())
    across, down = np.tan(
        np.radians(np.array([horizontal, vertical]) * min(WIDEST / max(horizontal, vertical, 1e-6), 1))
    )
    return np.array([[-across, -down, 1], [across, -down, 1], [across, down, 1], [-across, down, 1]])


@torch.no_grad()
def plot_rig(result: RigCalibration | Rig) -> Figure:
    """Return a plot of the cameras in 3-D, in the rig's coordinates. A result also shows some of the target's poses.

    Args:
        result: A rig, or the result of calibrating one.
    """
    require_type("result", result, RigCalibration, Rig)
    rig = result if isinstance(result, Rig) else result.rig
    boards = np.zeros((0, 5, 3))
    if isinstance(result, RigCalibration):
        boards = target_outlines(result.cameras[rig.names[0]].observations, rig.poses[0].inverse() @ result.poses)
    figure = draw_cameras_and_targets(dict(zip(rig.names, rig)), array(rig.poses.matrices), boards, world=rig.world)
    where = " in the world" if rig.world else ""
    figure.axes[0].set_title(f"The rig{where}, in {unit_in_words(rig.unit)}", fontsize=11)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def target_outlines(seen: Observations, poses: Poses) -> np.ndarray:
    """Return the closed outline ``(V, 5, 3)`` of the target in some of its poses."""
    (left, top, depth), (right, bottom, _) = (end.tolist() for end in seen.target_points[seen.present].aminmax(dim=0))
    outline = [[x, y, depth] for x, y in ((left, top), (right, top), (right, bottom), (left, bottom), (left, top))]
    return array(poses(outline))[:: -(-len(poses) // MOST_TARGETS)]


def draw_cameras_and_targets(
    cameras: Mapping[str, Camera],
    extrinsics: np.ndarray,
    boards: np.ndarray,
    tilts: np.ndarray | None = None,
    world: World | None = None,
) -> Figure:
    """Draw cameras with their ``extrinsics`` ``(C, 4, 4)``, and the targets' outlines, in grey or by their tilts."""
    figure = Figure(figsize=SIZE, layout="constrained")
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    centres = -(extrinsics[:, :3, :3] * extrinsics[:, :3, 3:]).sum(1)

    # The axes that run across, ahead and upwards in the picture.
    order = [0, 1, 2] if world else [0, 2, 1]

    def line(points: np.ndarray, **style: Any) -> None:
        axes.plot(*points.T[order], **style)

    colours = ScalarMappable(Normalize(0, 60), "viridis")
    for index, board in enumerate(boards):
        if tilts is None:
            line(board, color="#bbbbbb", linewidth=0.6)
        else:
            line(board, color=colours.to_rgba(tilts[index]), linewidth=1.1)
    if tilts is not None:
        figure.colorbar(
            colours, cax=axes.inset_axes((1.17, 0.2, 0.035, 0.6)), label="tilt from the line of sight, in degrees"
        )
    everything = np.concatenate([centres, boards.reshape(-1, 3)])
    if world:
        everything = np.concatenate([everything, np.zeros((1, 3))])
        for axis, colour in zip(0.12 * np.ptp(everything, axis=0).max() * np.eye(3), "rgb"):
            line(np.stack([0 * axis, axis]), color=colour, linewidth=2)
    span = float(np.ptp(everything, axis=0).max()) or 1.0
    gaps = np.linalg.norm(centres[:, None] - centres, axis=-1)
    size = float(np.clip(0.5 * gaps[gaps > 0].min(initial=span), 0.04 * span, 0.12 * span if len(boards) else span))
    for index, ((name, camera), pose) in enumerate(zip(cameras.items(), extrinsics)):
        corners = centres[index] + size * _pyramid(camera) @ pose[:3, :3]
        colour = f"C{index % 10}" if tilts is None else RED
        for corner in corners:
            line(np.stack([centres[index], corner]), color=colour, linewidth=0.9)
        line(corners[[1, 2, 3, 0]], color=colour, linewidth=0.9)
        line(corners[:2], color=colour, linewidth=3, label=_plain(name))
        everything = np.concatenate([everything, corners])
    middle = (everything.min(0) + everything.max(0)) / 2
    half = np.maximum(np.ptp(everything, axis=0), 0.3 * np.ptp(everything, axis=0).max()) / 2
    across, ahead, upwards = ((middle[axis] - half[axis], middle[axis] + half[axis]) for axis in order)
    if not world:  # A camera's y points down.
        upwards = upwards[::-1]
    elif centres[:, 2].mean() < 0:  # So does the z of a target on the floor.
        ahead, upwards = ahead[::-1], upwards[::-1]
    labels = {f"{side}label": "xyz"[axis] for side, axis in zip("xyz", order)}
    axes.set(xlim=across, ylim=ahead, zlim=upwards, **labels)
    axes.set_box_aspect(half[order], zoom=0.95)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(4))
    axes.tick_params(labelsize=8)
    axes.view_init(elev=32, azim=-68)
    return figure


def plot_depth_error(result: RigCalibration) -> Figure:
    """Return a plot of the error of a triangulated distance, for the pairs that saw the target together most often.

    Args:
        result: The result of calibrating a rig.
    """
    require_type("result", result, RigCalibration)
    figure, axes = single("Depth error by distance")
    pairs = result.pairs()[:MOST_PAIRS]
    for number, pair in enumerate(pairs):
        distances = result.usual_distance(pair) * np.geomspace(0.3, 30, 21)
        found = result.depth_error(distances, pair)
        colour = f"C{number}"
        total, own = (np.where(array(found.valid), array(part), np.nan) for part in (found.total, found.calibration))
        axes.plot(distances, total, color=colour, marker=".", markersize=4, label=_plain(" and ".join(pair)))
        if len(pairs) <= 2:
            axes.plot(distances, own, color=colour, linestyle="--", label="from the calibration alone")
    axes.axvline(result.usual_distance(), color=GREY, linestyle=":", label="where the target was")
    unit = unit_in_words(result.rig.unit)
    axes.set(xlabel=f"distance, in {unit}", ylabel=f"standard deviation, in {unit}", xscale="log")
    if any(np.nanmax(np.append(line.get_ydata(), 0)) > 0 for line in axes.lines[:-1]):
        axes.set_yscale("log")
    axes.grid(color="#e6e6e6", which="both", linewidth=0.5)
    axes.legend(frameon=False, fontsize=9)
    return figure


def plot_instants(result: RigCalibration) -> Figure:
    """Return a chart of each camera's RMS reprojection error in each frame. It is blank where a camera has no view.

    Args:
        result: The result of calibrating a rig.
    """
    require_type("result", result, RigCalibration)
    names = result.rig.names
    views = array(result.views)
    errors = np.stack([array(own.view_rms)[row] for own, row in zip(result.cameras.values(), views)])
    figure = Figure(figsize=(11, 1.5 + 0.25 * len(names)), layout="constrained")
    axes = figure.add_subplot()
    shown = axes.imshow(np.ma.masked_where(views < 0, errors), aspect="auto", vmin=0, interpolation="nearest")
    figure.colorbar(shown, label="RMS (px)", aspect=8, pad=0.01)
    step = -(-len(result.instants) // MOST_LABELS)
    labels = [name[-12:] for name in result.instants[::step]]
    rotation = 90 if max(map(len, labels)) > 3 else 0
    axes.set_xticks(range(0, len(result.instants), step), labels, fontsize=8, rotation=rotation, parse_math=False)
    axes.set_yticks(range(len(names)), names, fontsize=9, parse_math=False)
    axes.set_title("RMS reprojection error of each view, by frame", fontsize=11)
    return figure


@torch.no_grad()
def plot_rectified(pair: Rig, first: np.ndarray, second: np.ndarray) -> Figure:
    """Plot two simultaneous photographs, of any scale, after rectification and with epipolar lines."""
    images = [preview(image, image.shape[1::-1]).to(pair.centres.device) for image in (first, second)]
    small = Rig([camera.resize(image.shape[:1:-1]) for camera, image in zip(pair, images)], pair.poses)
    layer = Rectify(small)
    shown = [array(image[0].expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1)) for image in layer(images)[0]]
    both = np.concatenate(shown, 0 if layer.vertical else 1)
    figure = Figure(figsize=(11, min(11 * both.shape[0] / both.shape[1], 9) + 0.4), layout="constrained")
    axes = figure.add_subplot()
    axes.imshow(both)
    for place in np.linspace(0, both.shape[int(layer.vertical)], 14)[1:-1]:
        (axes.axvline if layer.vertical else axes.axhline)(place, color=RED, linewidth=0.6)
    axes.set_title(" and ".join(pair.names), fontsize=11, parse_math=False)
    axes.set_axis_off()
    return figure
