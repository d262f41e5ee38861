"""Finding chequered patches of any size, and where they end, with no camera.

calib-targets gives the seeds. It adds a false corner at times and drops true ones under a wide lens, so each seed is
checked on the pixels, and the patch is grown from those that pass.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.detection.opencv import cv2
from torchlens.detection.symmetry import Chart, Probe, Surface, confirmed, measure, predicted

LEAST_CORNERS = 8
SMALLEST_SQUARE = 7  # pixels: any less, and a corner cannot be told from clutter
NEIGHBOURS = 14
# The outward direction of each side.
SIDES = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
# How far beyond the last corners, in squares, the outer squares are followed.
_DEPTHS = torch.linspace(0.2, 1.45, 26, dtype=torch.float64)
_PAST_THE_END = 3  # steps of those depths
CHECK = Probe.corner(reach=0.3, half_width=0.2, room=0.35, rows=8)


class End(NamedTuple):
    """A straight line along one side, at which the pattern stops."""

    depth: float  # of the outer squares
    level: float  # of what lies beyond: 0 is the dark squares' and 1 the light ones'


class Lattice(NamedTuple):
    """Corners of one patch. Its axes are right-handed in the image, as a board's are from the front."""

    cells: np.ndarray  # (K, 2) whole numbers
    pixels: np.ndarray  # (K, 2)
    sign: int  # 1 if the square from cell (0, 0) to (1, 1) is light, else -1
    contrast: float
    ends: tuple[End | None, ...]  # for each of SIDES
    in_view: bool  # whether the image goes on past the outer squares on every side

    @property
    def extent(self) -> np.ndarray:
        return np.ptp(self.cells, axis=0) + 1


def area(pixels: np.ndarray) -> float:
    return float(cv2.contourArea(cv2.convexHull(pixels.astype(np.float32))))


def covers(outline: np.ndarray, pixels: np.ndarray) -> bool:
    """Whether most of the pixels lie in the hull of the outline, or on it."""
    hull = cv2.convexHull(outline.astype(np.float32))
    return bool(np.mean([cv2.pointPolygonTest(hull, pixel, True) > -3 for pixel in pixels.tolist()]) > 0.6)


def parity(cells: np.ndarray) -> np.ndarray:
    return 1 - 2 * (cells.sum(-1) % 2)


def seeds(image: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The cells and pixels of each patch in an 8-bit image, unchecked."""
    import calib_targets

    for patch in calib_targets.detect_chessboard_all(np.ascontiguousarray(image)) if min(image.shape) >= 32 else ():
        cells = np.array([(corner.grid.u, corner.grid.v) for corner in patch.corners])
        yield cells, np.array([corner.position for corner in patch.corners], dtype=np.float64)


def local_chart(cells: Tensor, pixels: Tensor) -> Chart:
    """A homography for each place, through the corners nearest to it: any lens is one over a few squares."""

    def chart(places: Tensor, offsets: Tensor) -> Tensor:
        distance, nearest = torch.cdist(places, cells).topk(min(NEIGHBOURS, len(cells)), largest=False)
        origin = pixels[nearest[:, :1]]
        scale = (pixels[nearest] - origin).norm(dim=-1, keepdim=True).mean(1, keepdim=True)
        board, image = cells[nearest] - places[:, None], (pixels[nearest] - origin) / scale
        affine = torch.nn.functional.pad(board, (0, 1), value=1.0)
        rows = [
            torch.cat([affine * (axis == 0), affine * (axis == 1), -board * seen, seen], -1)
            for axis, seen in enumerate(image.split(1, -1))
        ]
        weight = torch.exp((distance[:, :1].square() - distance.square()) / 6).clamp(min=0.02)
        system = (torch.stack(rows, 1) * weight[:, None, :, None]).flatten(1, 2)
        normal = system.mT @ system
        h = torch.linalg.solve_ex(normal[:, :8, :8] + 1e-9 * torch.eye(8), normal[:, :8, 8:])[0]
        matrix = torch.nn.functional.pad(h[..., 0], (0, 1), value=1.0).view(-1, 3, 3)
        mapped = torch.baddbmm(matrix[:, None, :, 2], offsets, matrix[..., :2].mT)
        return torch.addcmul(origin, scale, mapped[..., :2] / mapped[..., 2:])

    return chart


def grown(grey: np.ndarray, cells: np.ndarray, pixels: np.ndarray) -> Lattice | None:
    """The seeds that the pixels confirm, and every corner that adjoins them."""
    axes = np.linalg.lstsq(np.column_stack([cells, np.ones(len(cells))]), pixels, rcond=None)[0][:2]
    if np.linalg.det(axes) < 0:
        cells = cells[:, ::-1].copy()
    if (size := abs(np.linalg.det(axes)) ** 0.5) < SMALLEST_SQUARE:
        return None
    surface = Surface(grey, size)
    places, spots = torch.from_numpy(cells).double(), torch.from_numpy(pixels)
    found = measure(surface, local_chart(places, spots), places, spots, CHECK)
    sign = 1 if (found.contrast.sign().numpy() * parity(cells)).sum() > 0 else -1
    noise = found.noise()
    good = confirmed(found, torch.from_numpy(sign * parity(cells)), found.contrast.abs().median(), noise, 1.0)
    places, spots, contrast = places[good], found.pixels[good], found.contrast[good].abs()
    if len(places) < LEAST_CORNERS - 2:
        return None

    fresh = places
    while len(fresh) and len(wanted := _adjoining(fresh, places)):
        chart = local_chart(places, spots)
        found = measure(surface, chart, wanted, predicted(chart, wanted), CHECK)
        beside = contrast[torch.cdist(wanted, places).argmin(1)]
        good = confirmed(found, torch.from_numpy(sign * parity(wanted.numpy())), beside, noise, 1.0)
        # Past a fold in the chart, or round a cylinder, a new cell could land on an old corner.
        good &= torch.cdist(found.pixels, spots).amin(1) > 2
        fresh = wanted[good]
        places, spots = torch.cat([places, fresh]), torch.cat([spots, found.pixels[good]])
        contrast = torch.cat([contrast, found.contrast[good].abs()])

    solid = _solid(places)
    places, spots = places[solid], spots[solid]
    if len(places) < LEAST_CORNERS:
        return None
    for side in SIDES:
        real = ~_strays(surface, places, spots, side)
        places, spots = places[real], spots[real]
    ends, in_view = zip(*(_end(surface, local_chart(places, spots), places, side) for side in SIDES))
    return Lattice(places.long().numpy(), spots.numpy(), sign, float(contrast.median()), ends, all(in_view))


def _adjoining(fresh: Tensor, known: Tensor) -> Tensor:
    around = (fresh[:, None] + torch.from_numpy(SIDES)).flatten(0, 1).unique(dim=0)
    return around[torch.cdist(around, known).amin(1) > 0.5]


def _solid(places: Tensor) -> Tensor:
    """The largest connected group, diagonals included, less the corners that hang on by one neighbour."""
    column, row = (places - places.amin(0)).long().numpy().T
    mask = np.zeros((row.max() + 1, column.max() + 1), np.uint8)
    mask[row, column] = 1
    group = cv2.connectedComponents(mask)[1][row, column]
    return torch.from_numpy(group == np.bincount(group).argmax()) & ((torch.cdist(places, places) < 1.5).sum(1) > 2)


def _strays(surface: Surface, places: Tensor, spots: Tensor, side: np.ndarray) -> Tensor:
    """A few corners beyond a line at which the pattern ends: clutter that happens to continue it."""
    height = places @ torch.from_numpy(side).double()
    last, before = height == height.max(), height == height.max() - 1
    if 3 * last.sum() > before.sum() or (~last).sum() < LEAST_CORNERS:
        return torch.zeros_like(last)
    return last & (_end(surface, local_chart(places[~last], spots[~last]), places[~last], side)[0] is not None)


def _end(surface: Surface, chart: Chart, places: Tensor, side: np.ndarray) -> tuple[End | None, bool]:
    """Where the pattern stops on one side, and whether the image goes on past there."""
    outward = torch.from_numpy(side).double()
    along, height = outward.flip(0), places @ outward
    last = places[height == height.max()]
    # From each of the last corners, the two squares that meet there are followed outwards.
    offsets = torch.cat([_DEPTHS[:, None] * outward + across * along for across in (-0.3, 0.3)])
    levels, inside = (part.view(len(last), 2, -1) for part in surface(chart(last, offsets.expand(len(last), -1, -1))))
    inside = inside.all(1)
    step = levels[:, 0] - levels[:, 1]
    left = step / step[:, :1]
    stop = (left < 0.5).int().argmax(1, keepdim=True)
    past = (stop + _PAST_THE_END).clamp(max=len(_DEPTHS) - 1)
    judged = inside.gather(1, torch.where(stop > 0, past, len(_DEPTHS) - 1))[:, 0]
    depth = _DEPTHS[stop[:, 0]]
    stops = judged & (stop[:, 0] > 0) & (left.gather(1, past)[:, 0].abs() < 0.35)
    if stops.sum() >= 2:
        stops &= (depth - depth[stops].median()).abs() < 0.13
    if stops.sum() < max(2, 0.7 * int(judged.sum())):
        return None, bool(judged.all())
    level = (levels.mean(1).gather(1, past)[:, 0] - levels[..., 0].amin(1)) / step[:, 0].abs()
    return End(float(depth[stops].median()), float(level[stops].median())), True
