"""Looking at a photograph again, through a camera: predict every point, and measure those that the pixels confirm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.data.targets import CircleGrid, Target
from torchlens.detection import patterns
from torchlens.detection.finders import placement
from torchlens.detection.finders.lattice import parity
from torchlens.detection.finders.sighting import Sighting
from torchlens.detection.patterns import Pattern
from torchlens.detection.symmetry import Chart, Surface, confirmed, measure, predicted, slopes
from torchlens.geometry.camera import Camera

# What was done to the points, as the end of a sentence. Each window has its own.
UNREFINED = "kept the points where they were first found, as no window measured them better"
CENTROIDS = "took the bias out of the dots' centroids"
# If fewer of a view's points than this pass, it is the check that does not suit the image, and they are all kept.
CHECKABLE = 0.7
# A window that puts a point this share of the pitch from where the check did has met something else.
AGREEMENT = 0.1


class Look(NamedTuple):
    """The same points, as each window measures them. The first is the one to prefer."""

    sightings: dict[str, Sighting]
    missed: np.ndarray  # (M, 2): where the target has points in the image that the pixels do not confirm


class _Candidates(NamedTuple):
    places: Tensor  # (K, 2) on the board
    pixels: Tensor  # (K, 2); NaN if not found yet
    signs: Tensor
    certain: Tensor  # whether the board is known to have a point there
    numbered: Callable[[np.ndarray], Sighting | None]  # from pixels (K, 2)


def camera_chart(camera: Camera, pose: Tensor) -> Chart:
    """For a ``(4, 4)`` camera-from-target matrix."""

    def chart(places: Tensor, offsets: Tensor) -> Tensor:
        pixels, valid = camera.project((places[:, None] + offsets) @ pose[:3, :2].T + pose[:3, 3])
        return torch.where(valid[..., None], pixels, torch.nan)

    return chart


@torch.no_grad()
def look_again(grey: np.ndarray, target: Target, sighting: Sighting, chart: Chart) -> Look:
    seen = torch.from_numpy(sighting.seen)
    unit = float(slopes(chart, target.points[seen, :2], 0.01 * target.spacing).norm(dim=-1).nanmedian().nan_to_num())
    if isinstance(target, CircleGrid):
        return _dots(Surface(grey, unit * patterns.dot_pitch(target), sighting.pixels), target, sighting, chart)

    pattern = patterns.pattern_of(target)
    candidates = _candidates(target, sighting, pattern)
    expected = predicted(chart, candidates.places)
    around = torch.cat([expected, candidates.pixels])
    surface = Surface(grey, unit * pattern.pitch, around[around.isfinite().all(-1)].numpy())
    checked = _confirm_and_grow(surface, chart, candidates, expected, pattern)
    found, seeded = checked[:, 0].isfinite(), candidates.pixels[:, 0].isfinite()

    numbered = {}
    if (found & seeded).sum() >= CHECKABLE * seeded.sum():
        versions = _measured(surface, chart, candidates.places, checked, pattern)
        versions[UNREFINED] = torch.where((found & seeded)[:, None], candidates.pixels, checked)
        numbered = {name: own for name, pixels in versions.items() if (own := candidates.numbered(pixels.numpy()))}
    if not numbered:
        numbered, found = dict.fromkeys((*pattern.windows, UNREFINED), sighting), seeded
    inside = ((expected >= 0) & (expected <= torch.tensor(grey.shape[::-1]) - 1)).all(-1)
    return Look(numbered, expected[inside & candidates.certain & ~found].numpy())


def _dots(surface: Surface, target: CircleGrid, sighting: Sighting, chart: Chart) -> Look:
    """A grid of dots is only ever found whole. Held-out views cannot see the centroid's bias, so it always goes."""
    pattern, places = patterns.dot_pattern(target, surface, chart), target.points[:, :2]
    centres = torch.from_numpy(sighting.pixels) - patterns.centroid_bias(chart, places, pattern.radius)
    versions = _measured(surface, chart, places, centres, pattern) | {CENTROIDS: centres}
    return Look({name: Sighting(pixels.numpy()) for name, pixels in versions.items()}, np.zeros((0, 2)))


def _measured(surface: Surface, chart: Chart, places: Tensor, starts: Tensor, pattern: Pattern) -> dict[str, Tensor]:
    """The pixels under each window. Where one fails, or the start is NaN, they stay at the start."""
    found, versions = starts[:, 0].isfinite(), {}
    for name, probe in pattern.windows.items():
        measured = measure(surface, chart, places[found], starts[found], probe)
        sound = (measured.moved < AGREEMENT * pattern.pitch) & measured.symmetric(measured.noise())
        versions[name] = starts.index_put((found,), torch.where(sound[:, None], measured.pixels, starts[found]))
    return versions


def _candidates(target: Target, sighting: Sighting, pattern: Pattern) -> _Candidates:
    lattice = sighting.lattice
    if lattice is None or sighting.origin_known:
        pixels = torch.from_numpy(sighting.pixels)
        certain = torch.ones(len(pixels), dtype=torch.bool)
        return _Candidates(target.points[:, :2], pixels, pattern.signs, certain, Sighting)

    # The board may lie in any of these places, so corners are looked for in all of them.
    possible = placement.placements(lattice, target)
    low, high = np.min([each.low for each in possible], 0), np.max([each.high for each in possible], 0)
    grid = np.stack(np.meshgrid(*map(np.arange, low, high + 1)), -1).reshape(-1, 2)
    held = np.stack([each.holds(grid) for each in possible])
    known = np.full((len(grid), 2), np.nan)
    known[(lattice.cells - low) @ (1, high[0] - low[0] + 1)] = lattice.pixels
    cells, known, everywhere = grid[held.any(0)], known[held.any(0)], held[:, held.any(0)].all(axis=0)

    def numbered(pixels: np.ndarray) -> Sighting | None:
        found = np.isfinite(pixels[:, 0])
        return (
            placement.sighting(lattice._replace(cells=cells[found], pixels=pixels[found]), target)
            if found.any()
            else None
        )

    places, pixels, signs, certain = map(
        torch.from_numpy, (cells * float(target.spacing), known, parity(cells), everywhere)
    )
    return _Candidates(places, pixels, signs, certain, numbered)


def _confirm_and_grow(
    surface: Surface, chart: Chart, candidates: _Candidates, expected: Tensor, pattern: Pattern
) -> Tensor:
    """The pixels of the confirmed candidates, and NaN for the others."""
    places, pitch = candidates.places, pattern.pitch
    pixels, contrast = torch.full_like(places, torch.nan), torch.zeros(len(places))
    index = candidates.pixels[:, 0].isfinite().nonzero()[:, 0]
    measured = measure(surface, chart, places[index], candidates.pixels[index], pattern.check)
    signs = candidates.signs * (candidates.signs[index] * measured.contrast.sign()).sum().sign()
    # Light varies over a board, so points that a finder vouches for may be faint.
    noise, beside = measured.noise(), measured.contrast.abs().median() / 4
    # Next to a confirmed point the board surely goes on. Further off, only what is known to be on it is looked for.
    reach = torch.where(candidates.certain, pattern.leap, 1.5 * pitch)
    nearest_tried = torch.full_like(reach, torch.inf).double()
    while True:
        good = confirmed(measured, signs[index], beside, noise, pitch)
        pixels[index[good]], contrast[index[good]] = measured.pixels[good], measured.contrast[good].abs()
        sure = pixels[:, 0].isfinite() & expected[:, 0].isfinite()
        if not good.any() or sure.sum() < 3:
            return pixels
        distance, nearest = torch.cdist(places, places[sure]).topk(3, largest=False)
        # The camera is least sure where new points are, so its error is taken from their neighbours.
        share = torch.softmax(-2 * distance.clamp(min=1e-9 * pitch).log(), -1)
        starts = expected + (share[..., None] * (pixels - expected)[sure][nearest]).sum(1)
        closer = distance[:, 0] < torch.minimum(reach, 0.99 * nearest_tried)
        index = (pixels[:, 0].isnan() & closer & (surface.margin(starts) > 0)).nonzero()[:, 0]
        if len(index) == 0:
            return pixels
        nearest_tried[index], beside = distance[index, 0], contrast[sure][nearest[index, 0]]
        measured = measure(surface, chart, places[index], starts[index], pattern.check)
