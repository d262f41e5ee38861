"""Guided sub-pixel refinement: predict every point through a camera, and measure those that the image confirms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.data.targets import ArucoGrid, CircleGrid, Target
from torchlens.detection import patterns
from torchlens.detection.finders import aruco_grid, placement
from torchlens.detection.finders.detection import Detection
from torchlens.detection.finders.lattice import parity
from torchlens.detection.patterns import Pattern
from torchlens.detection.subpixel import (
    BoardToImage,
    SmoothedImage,
    is_confirmed,
    mapping_jacobian,
    measure,
    predict_pixels,
)
from torchlens.geometry.camera import Camera
from torchlens.geometry.transforms import RigidTransform

# What was done to the points, as the end of a sentence. Each window has its own.
UNREFINED = "kept the points as they were detected, because no window measured them better"
EDGES = "measured each marker's corners from its edges, as the lens bends them"
CENTROIDS = "removed the perspective bias from the dots' centroids"


@dataclass(frozen=True)
class RefinementOptions:
    """When the measurements are believed.

    Attributes:
        min_confirmed_share: If fewer of a view's detected points are confirmed, the test does not suit the image, and
            all of them are kept as they are.
        max_disagreement: A window that moves a confirmed point by this share of the pitch has met something else.
    """

    min_confirmed_share: float = 0.7
    max_disagreement: float = 0.1


REFINEMENT = RefinementOptions()


class Refinement(NamedTuple):
    """The same points, as each window measures them. The first version is the preferred one."""

    detections: dict[str, Detection]
    missed: np.ndarray  # (M, 2): where the target has points in the image that the pixels do not confirm


class _Candidates(NamedTuple):
    positions: Tensor  # (K, 2) on the board
    pixels: Tensor  # (K, 2); NaN if not found yet
    signs: Tensor
    certain: Tensor  # whether the board is known to have a point there
    numbered: Callable[[np.ndarray], Detection | None]  # from pixels (K, 2)


def camera_mapping(camera: Camera, pose: RigidTransform) -> BoardToImage:
    """Return the mapping from the board to the image, for a camera-from-target pose."""

    def to_image(positions: Tensor, offsets: Tensor) -> Tensor:
        pixels, valid = camera.project((positions[:, None] + offsets) @ pose.rotation[:, :2].T + pose.translation)
        return torch.where(valid[..., None], pixels, torch.nan)

    return to_image


@torch.inference_mode()
def refine_detection(grey: np.ndarray, target: Target, detection: Detection, to_image: BoardToImage) -> Refinement:
    seen = torch.from_numpy(detection.seen)
    unit = float(
        mapping_jacobian(to_image, target.points[seen, :2], 0.01 * target.spacing).norm(dim=-1).nanmedian().nan_to_num()
    )
    if isinstance(target, CircleGrid):
        smoothed = SmoothedImage(grey, unit * target.pitch, detection.pixels[detection.seen])
        return _refine_dots(smoothed, target, detection, to_image)
    if isinstance(target, ArucoGrid):
        curved = aruco_grid.measure_corners(grey, target, detection.pixels, to_image)
        return Refinement({EDGES: Detection(np.where(np.isnan(curved), detection.pixels, curved))}, np.zeros((0, 2)))

    pattern = patterns.pattern_of(target)
    candidates = _candidates(target, detection, pattern)
    expected = predict_pixels(to_image, candidates.positions)
    around = torch.cat([expected, candidates.pixels])
    smoothed = SmoothedImage(grey, unit * pattern.pitch, around[around.isfinite().all(-1)].numpy())
    checked = _confirm_and_grow(smoothed, to_image, candidates, expected, pattern)
    found, seeded = checked[:, 0].isfinite(), candidates.pixels[:, 0].isfinite()

    numbered = {}
    if (found & seeded).sum() >= REFINEMENT.min_confirmed_share * seeded.sum():
        versions = _measure_with_each_window(smoothed, to_image, candidates.positions, checked, pattern)
        versions[UNREFINED] = torch.where((found & seeded)[:, None], candidates.pixels, checked)
        numbered = {name: own for name, pixels in versions.items() if (own := candidates.numbered(pixels.numpy()))}
    if not numbered:
        numbered = dict.fromkeys((*pattern.windows, UNREFINED), detection)
        found = seeded
    inside = ((expected >= 0) & (expected <= torch.tensor(grey.shape[::-1]) - 1)).all(-1)
    return Refinement(numbered, expected[inside & candidates.certain & ~found].numpy())


def _refine_dots(
    smoothed: SmoothedImage, target: CircleGrid, detection: Detection, to_image: BoardToImage
) -> Refinement:
    """Cross-validation cannot see the centroid's bias, so it is always removed."""
    pattern = patterns.dot_pattern(target, smoothed, to_image, target.points[detection.seen, :2])
    positions = target.points[:, :2]
    centres = torch.from_numpy(detection.pixels) - patterns.centroid_bias(to_image, positions, pattern.radius)
    versions = _measure_with_each_window(smoothed, to_image, positions, centres, pattern) | {CENTROIDS: centres}
    measured = {name: detection._replace(pixels=pixels.numpy()) for name, pixels in versions.items()}
    return Refinement(measured, np.zeros((0, 2)))


def _measure_with_each_window(
    smoothed: SmoothedImage, to_image: BoardToImage, positions: Tensor, starts: Tensor, pattern: Pattern
) -> dict[str, Tensor]:
    """Return the pixels under each window. Where one fails, or the start is NaN, they stay at the start."""
    found = starts[:, 0].isfinite()
    versions = {}
    for name, window in pattern.windows.items():
        measured = measure(smoothed, to_image, positions[found], starts[found], window)
        sound = (measured.moved < REFINEMENT.max_disagreement * pattern.pitch) & measured.symmetric(measured.noise())
        versions[name] = starts.index_put((found,), torch.where(sound[:, None], measured.pixels, starts[found]))
    return versions


def _candidates(target: Target, detection: Detection, pattern: Pattern) -> _Candidates:
    lattice = detection.lattice
    if lattice is None or detection.origin_known:
        pixels = torch.from_numpy(detection.pixels)
        certain = torch.ones(len(pixels), dtype=torch.bool)
        return _Candidates(target.points[:, :2], pixels, pattern.signs, certain, Detection)

    # The board may lie in any of these places, so corners are looked for in all of them.
    possible = placement.placements(lattice, target)
    low = np.min([each.low for each in possible], 0)
    high = np.max([each.high for each in possible], 0)
    grid = np.stack(np.meshgrid(*map(np.arange, low, high + 1)), -1).reshape(-1, 2)
    on_board = np.stack([each.holds(grid) for each in possible])
    known = np.full((len(grid), 2), np.nan)
    known[(lattice.cells - low) @ (1, high[0] - low[0] + 1)] = lattice.pixels
    cells = grid[on_board.any(0)]
    known = known[on_board.any(0)]
    everywhere = on_board[:, on_board.any(0)].all(axis=0)

    def numbered(pixels: np.ndarray) -> Detection | None:
        found = np.isfinite(pixels[:, 0])
        return (
            placement.as_detection(lattice._replace(cells=cells[found], pixels=pixels[found]), target)
            if found.any()
            else None
        )

    positions, pixels, signs, certain = map(
        torch.from_numpy, (cells * float(target.spacing), known, parity(cells), everywhere)
    )
    return _Candidates(positions, pixels, signs, certain, numbered)


def _confirm_and_grow(
    smoothed: SmoothedImage, to_image: BoardToImage, candidates: _Candidates, expected: Tensor, pattern: Pattern
) -> Tensor:
    """Return the pixels of the confirmed candidates, and NaN for the others."""
    positions = candidates.positions
    pitch = pattern.pitch
    pixels = torch.full_like(positions, torch.nan)
    contrast = torch.zeros(len(positions))
    index = candidates.pixels[:, 0].isfinite().nonzero()[:, 0]
    measured = measure(smoothed, to_image, positions[index], candidates.pixels[index], pattern.check)
    signs = candidates.signs * (candidates.signs[index] * measured.contrast.sign()).sum().sign()
    # The illumination varies over a board, so points that a detector has found may be faint.
    noise = measured.noise()
    neighbour_contrast = measured.contrast.abs().median() / 4
    # Any point next to a confirmed one is looked for. Further away, only points that are certainly on the board are.
    reach = torch.where(candidates.certain, pattern.search_distance, 1.5 * pitch)
    nearest_tried = torch.full_like(reach, torch.inf).double()
    while True:
        good = is_confirmed(measured, signs[index], neighbour_contrast, noise, pitch)
        pixels[index[good]] = measured.pixels[good]
        contrast[index[good]] = measured.contrast[good].abs()
        sure = pixels[:, 0].isfinite() & expected[:, 0].isfinite()
        if not good.any() or sure.sum() < 3:
            return pixels
        distance, nearest = torch.cdist(positions, positions[sure]).topk(3, largest=False)
        # The camera is least accurate where the new points are, so its error there is interpolated from their
        # neighbours.
        share = torch.softmax(-2 * distance.clamp(min=1e-9 * pitch).log(), -1)
        starts = expected + (share[..., None] * (pixels - expected)[sure][nearest]).sum(1)
        closer = distance[:, 0] < torch.minimum(reach, 0.99 * nearest_tried)
        index = (pixels[:, 0].isnan() & closer & (smoothed.margin(starts) > 0)).nonzero()[:, 0]
        if len(index) == 0:
            return pixels
        nearest_tried[index] = distance[index, 0]
        neighbour_contrast = contrast[sure][nearest[index, 0]]
        measured = measure(smoothed, to_image, positions[index], starts[index], pattern.check)
