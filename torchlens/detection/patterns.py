"""What each kind of target looks like around its points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.data.targets import AprilGrid, Charuco, CircleGrid, Target
from torchlens.detection.subpixel import BoardToImage, SmoothedImage, Window, predict_pixels


class Pattern(NamedTuple):
    """The appearance of a target's points. Lengths are in the target's unit."""

    pitch: float  # to the nearest other point
    signs: Tensor  # (N,): the polarity of each point
    check: Window  # tests whether a point is there; it converges from furthest away
    windows: dict[str, Window]  # measure the point; each is named by what it does, and the first is preferred
    search_distance: float  # how far from a confirmed point another may be looked for
    radius: float = 0.0  # of a dot


def pattern_of(target: Target) -> Pattern:
    """Return the pattern of a target of corners. No windows overlap, so that the points' errors are independent."""
    if isinstance(target, AprilGrid):
        pitch = target.gap * target.tag
        clear = min(0.45, 0.85 * target.tag * target.BORDER / target.CELLS / pitch)
        signs = 1 - 2 * (torch.arange(len(target.points)) % 2)
        return _corners(pitch, signs, clear, 1.5 * target.spacing, unit="gap", scale=1.6)
    signs = 1 - 2 * ((target.points / target.spacing).round().sum(-1) % 2)
    clear = 0.35
    if isinstance(target, Charuco):  # Rows stay in the white between an edge and the marker.
        clear = 0.9 * (1 - target.marker_side / target.spacing) / 2
    return _corners(target.spacing, signs, clear, 3.2 * target.spacing, unit="square")


def _corners(
    pitch: float, signs: Tensor, clear: float, search_distance: float, unit: str, scale: float = 1.0
) -> Pattern:
    def window(reach: float, half_width: float, rows: int = 12) -> Window:
        return Window.corner(reach * pitch, half_width * scale * pitch, clear * pitch, rows)

    windows = {
        f"measured every point again, over {reach:g} of a {unit}": window(reach, 0.2) for reach in (0.5, 0.35, 0.2)
    }
    if clear > 0.25 * scale:
        windows[f"measured every point again, over 0.5 of a {unit} and well across its edges"] = window(0.5, 0.3)
    return Pattern(pitch, signs, window(min(0.3 * scale, 0.5), 0.2, rows=8), windows, search_distance)


def dot_pattern(target: CircleGrid, smoothed: SmoothedImage, to_image: BoardToImage, positions: Tensor) -> Pattern:
    """Return the pattern of a grid of dots.

    Their radius is measured on the dots at ``positions``, where the grey level changes fastest.
    """
    pitch = target.pitch
    radii, angles = torch.linspace(0.02, 0.5, 97, dtype=torch.float64) * pitch, torch.arange(12) * (torch.pi / 6)
    offsets = radii[:, None, None] * torch.stack([angles.cos(), angles.sin()], -1)
    few = positions[:: max(len(positions) // 40, 1)]
    levels = smoothed(to_image(few, offsets.flatten(0, 1).expand(len(few), -1, -1)))[0].view(len(few), len(radii), -1)
    profile = levels.mean((0, 2))
    radius = float(radii[2:-2][(profile[4:] - profile[:-4]).abs().argmax()])
    room = min(0.7 * radius, 0.5 * (pitch - 2 * radius))
    narrow, wide = Window.dot(radius, 0.25 * radius, room), Window.dot(radius, room, room)
    windows = {
        "measured each dot's centre from its rim": narrow,
        "measured each dot's centre from well across its rim": wide,
    }
    return Pattern(pitch, torch.ones(len(target.points)), wide, windows, search_distance=0.0, radius=radius)


def centroid_bias(to_image: BoardToImage, positions: Tensor, radius: float) -> Tensor:
    """Return the vector from the image of each dot's centre to the centroid of its image, ``(K, 2)``."""
    angles = torch.arange(64, dtype=torch.float64) * (torch.pi / 32)
    rim = radius * torch.stack([angles.cos(), angles.sin()], -1)
    here = to_image(positions, rim.expand(len(positions), -1, -1)) - predict_pixels(to_image, positions)[:, None]
    there = here.roll(1, 1)
    areas = (here[..., :1] * there[..., 1:] - here[..., 1:] * there[..., :1]) / 2
    return ((areas * (here + there) / 3).sum(1) / areas.sum(1)).nan_to_num()
