"""Measuring a target's points on the pixels, by their symmetry.

A chessboard's corner and a dot look the same after a half turn on the board. So offsets +d and -d are carried into the
image, and the point is moved until the grey levels on the two sides agree. Blur, gamma and ink spread keep that
symmetry, and a slope in the light is fitted. The idea is from Schöps and others, 2020.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlens.detection.opencv import cv2

# The pixels (K, S, 2) of offsets (K, S, 2) from places (K, 2) on the board; NaN where there is none.
Chart = Callable[[Tensor, Tensor], Tensor]

ACROSS = 21  # samples in a row
STEPS = 6
BATCH = 256  # points at a time, which bounds the memory
# A row reaches at least this many pixels to each side of its edge, where there is room.
LEAST_HALF_WIDTH = 3.0
# Smoothing keeps an edge wider than the samples' spacing, and interpolation from favouring whole pixels.
LEAST_SMOOTHING, SMOOTHING_SHARE = 0.7, 0.02
# A row that disagrees this many times more than is typical has something else in it, and fades out.
ODD_ROW = 4.0
# The outermost pixels of a sensor are often dark or repeated.
BORDER = 1.5
# A real point lies within this share of the pitch from its prediction, and has this share of its neighbours' contrast.
FARTHEST, FAINTEST = 0.3, 0.25
# Its mismatch may be this many times the typical one, within these bounds.
ODD_POINT, MISMATCH = 5.0, (0.06, 0.3)
LEAST_VISIBLE = 0.25
WEAKEST_EDGE = 0.4  # of a point's strongest
_FAR = 1e3  # in half widths of the image


class Surface:
    """A grey image, or the part of it around some pixels, smoothed to suit features ``size`` pixels apart."""

    def __init__(self, grey: np.ndarray, size: float, around: np.ndarray | None = None) -> None:
        sigma = max(LEAST_SMOOTHING, SMOOTHING_SHARE * size)
        whole = np.array(grey.shape[::-1])
        low, high = np.zeros(2, int), whole
        if around is not None:
            low = np.clip(around.min(0) - 2 * size - 8, 0, whole - 2).astype(int)
            high = np.clip(around.max(0) + 2 * size + 8, low + 2, whole).astype(int)
        part = np.nan_to_num(grey[low[1] : high[1], low[0] : high[0]].astype(np.float32), copy=False)
        part -= min(part.min(), 0)  # Light multiplies levels, which must then start from zero.
        self.levels = torch.from_numpy(cv2.GaussianBlur(part, (0, 0), sigma))[None, None]
        self.middle, self.half = (torch.from_numpy(t / 2).float() for t in (low + high - 1, high - low - 1))
        # Near the border, smoothing has only one side to draw on.
        self.limit = 1 - (BORDER + sigma) / self.half

    def margin(self, pixels: Tensor) -> Tensor:
        """How far pixels ``(..., 2)`` are inside the image."""
        return (self.limit * self.half - (pixels - self.middle).abs()).amin(-1)

    def __call__(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The levels at pixels ``(..., 2)``, and which of them are in the image."""
        grid = self._scaled(pixels.float() - self.middle)
        return self._read(grid), self._inside(grid)

    def rows_about(self, spokes: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """For straight rows of offsets ``(K, ..., S, 2)``: from pixels ``(K, 2)``, the levels and the whole rows.

        Sums along a last axis of two are many times slower than along a row, so there are none at each call.
        """
        rows = self._scaled(spokes).flatten(1, -3).flatten(2)

        def read(pixels: Tensor) -> tuple[Tensor, Tensor]:
            centres = self._scaled(pixels.float() - self.middle).repeat(1, spokes.shape[-2])
            grid = (rows + centres[:, None]).view(spokes.shape)
            return self._read(grid), self._inside(grid[..., 0, :]) & self._inside(grid[..., -1, :])

        return read

    def _scaled(self, offsets: Tensor) -> Tensor:
        return (offsets / self.half).nan_to_num_(_FAR, _FAR, _FAR)

    def _read(self, grid: Tensor) -> Tensor:
        flat = grid.reshape(1, 1, -1, 2)
        return grid_sample(self.levels, flat, padding_mode="border", align_corners=True).view(grid.shape[:-1])

    def _inside(self, grid: Tensor) -> Tensor:
        across, down = (grid.abs() <= self.limit).unbind(-1)
        return across & down


class Probe(NamedTuple):
    """Rows of samples across a point's edges, in the target's unit. Each has a twin on the point's other side."""

    middles: Tensor  # (R, 2)
    normals: Tensor  # (R, 2)
    half_width: float
    room: float  # the largest half width that stays clear of other edges

    @classmethod
    def corner(cls, reach: float, half_width: float, room: float, rows: int = 12) -> "Probe":
        along = (torch.arange(rows, dtype=torch.float64) + 0.5)[:, None] * (reach / rows)
        axes = torch.eye(2, dtype=torch.float64)
        middles = torch.cat([along * axes[0], along * axes[1]])
        return cls(middles, axes.flip(0).repeat_interleave(rows, 0), min(half_width, room), room)

    @classmethod
    def dot(cls, radius: float, half_width: float, room: float, rows: int = 48) -> "Probe":
        turns = (torch.arange(rows, dtype=torch.float64) + 0.5) * (math.pi / rows) - math.pi / 4
        normals = torch.stack([turns.cos(), turns.sin()], -1)
        return cls(radius * normals, normals, min(half_width, room), room)


class Measured(NamedTuple):
    """For each of K points."""

    pixels: Tensor
    moved: Tensor  # from the start, in the target's unit; infinite if the steps did not settle
    contrast: Tensor  # the step in level across its edges, with a sign; zero if they disagree
    mismatch: Tensor  # the RMS difference that is left between the two sides, over that step
    visible: Tensor  # the share of its worse half's rows that lie in the image

    def symmetric(self, noise: float) -> Tensor:
        """Which points have nothing else in their window, given the :meth:`noise` of good ones."""
        return self.mismatch < (ODD_POINT * noise / self.contrast.abs()).clamp(*MISMATCH)

    def noise(self) -> float:
        """The typical mismatch, in grey levels."""
        return float((self.mismatch * self.contrast.abs()).nanmedian().nan_to_num())


def confirmed(found: Measured, signs: Tensor, contrast: Tensor, noise: float, pitch: float) -> Tensor:
    """Which measurements are of real points.

    Args:
        signs: Which way round each point's light and dark must be.
        contrast: That of each one's neighbours.
        noise: That of points that are sure.
        pitch: The distance between neighbouring points.
    """
    return (
        (found.moved < FARTHEST * pitch)
        & (found.contrast * signs > FAINTEST * contrast)
        & found.symmetric(noise)
        & (found.visible >= LEAST_VISIBLE)
    )


def predicted(chart: Chart, places: Tensor) -> Tensor:
    return chart(places, torch.zeros_like(places)[:, None])[:, 0]


def slopes(chart: Chart, places: Tensor, step: float) -> Tensor:
    """Pixels per unit of the board ``(K, 2, 2)``: a row per board axis."""
    axes = torch.eye(2, dtype=torch.float64) * step
    ahead, behind = chart(places, torch.cat([axes, -axes]).expand(len(places), -1, -1)).split(2, 1)
    return (ahead - behind) / (2 * step)


def measure(surface: Surface, chart: Chart, places: Tensor, starts: Tensor, probe: Probe) -> Measured:
    """Move each of the pixels ``starts`` to the centre of symmetry near it. The chart gives only the shape."""
    parts = [_measure(surface, chart, *batch, probe) for batch in zip(places.split(BATCH), starts.split(BATCH))]
    return Measured(*(torch.cat(each) for each in zip(*parts)))


def _measure(surface: Surface, chart: Chart, places: Tensor, starts: Tensor, probe: Probe) -> Measured:
    count, rows = len(places), len(probe.middles)
    by_board = slopes(chart, places, probe.half_width).nan_to_num()
    along = (probe.normals.flip(-1) * probe.normals.new_tensor([1, -1])) @ by_board
    pixels_across = torch.linalg.det(by_board).abs()[:, None] / along.norm(dim=-1)
    most = (0.7 * surface.margin(starts)).clamp(min=LEAST_HALF_WIDTH)[:, None]
    half_width = torch.minimum((probe.half_width * pixels_across).clamp(min=LEAST_HALF_WIDTH), most) / pixels_across
    half_width = half_width.nan_to_num(probe.room).clamp(max=probe.room)  # (K, R)
    positions = torch.linspace(-1, 1, ACROSS, dtype=torch.float64)
    centres = torch.cat([torch.zeros_like(probe.middles[:1]), probe.middles, -probe.middles])
    charted = chart(places, centres.expand(count, -1, -1))
    # A row lies where the camera puts it. Across it, twins mirror each other in pixels, as the blur of an edge does.
    reach = (half_width[..., None] * positions).float()  # (K, R, S)
    directions = (probe.normals @ by_board).float()
    sideways = torch.stack([reach * directions[..., axis, None] for axis in range(2)], -1)
    middles = (charted[:, 1:] - charted[:, :1]).float().view(count, 2, rows, 1, 2).repeat(1, 1, 1, ACROSS, 1)
    read = surface.rows_about(middles + torch.stack([sideways, -sideways], 1))

    by_shift = (probe.normals / (half_width[..., None] * (2 / (ACROSS - 1)))).float().mT[..., None]  # (K, 2, R, 1)
    offsets = probe.middles.T.float()[..., None] + reach[:, None] * probe.normals.T.float()[..., None]  # (K, 2, R, S)
    outward = (offsets / offsets.abs().max())[..., 1:-1].contiguous()
    longest, shift, trust = half_width.amin(1, keepdim=True), torch.zeros_like(places), torch.ones(count, rows)
    for number in range(STEPS):
        pixels = starts + (shift[:, None] @ by_board)[:, 0]
        levels, inside = read(pixels)
        ahead, behind = levels.unbind(1)
        total, usable = ahead + behind, inside[:, 0] & inside[:, 1]
        difference = (ahead - behind)[..., 1:-1]
        gradient = (total[..., 2:] - total[..., :-2]) / 2
        # The columns: the shift, and the slope of the light.
        design = torch.cat([by_shift * gradient[:, None], outward * total[:, None, :, 1:-1]], 1)
        solution = _least_squares(design, difference, trust * usable)
        left = (difference - (solution[:, None] @ design.flatten(2)).view_as(difference)).square().mean(-1)
        change = -solution[:, :2].double()
        shift = shift + change * (longest / change.norm(dim=-1, keepdim=True)).clamp(max=1).nan_to_num()
        if number >= 2:
            typical = torch.where(usable, left, torch.nan).nanmedian(1, keepdim=True).values
            trust = (1 + left / (ODD_ROW**2 * typical + 1e-12)).square().reciprocal().nan_to_num()

    # A corner has four edges, and a dot four quarters of its rim. Each must step the same way, and by about as much.
    halves = usable.view(count, 1, 2, -1)
    steps = (levels[..., -ACROSS // 3 :] - levels[..., : ACROSS // 3]).mean(-1).view(count, 2, 2, -1)
    arms = ((steps * halves).sum(-1) / halves.sum(-1).clamp(min=1)).flatten(1)
    sign = arms.sum(1).sign()
    least, largest = (arms * sign[:, None]).aminmax(dim=1)
    contrast = torch.where(least > WEAKEST_EDGE * largest, sign * arms.abs().mean(1), 0.0)
    mismatch = ((left * usable).sum(1) / usable.sum(1)).sqrt() / contrast.abs()
    settled = change.norm(dim=-1) < 0.05 * longest[:, 0]
    return Measured(
        starts + (shift[:, None] @ by_board)[:, 0],
        torch.where(settled, shift.norm(dim=-1), torch.inf),
        contrast,
        mismatch.nan_to_num(torch.inf, torch.inf),
        halves.float().mean(-1).amin((1, 2)),
    )


def _least_squares(design: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """For each point: columns ``(K, C, R, S)``, values ``(K, R, S)`` and rows' weights ``(K, R)``."""
    weighted = (design * weight[:, None, :, None]).flatten(2)
    normal = (weighted @ design.flatten(2).mT).double()
    normal = normal + torch.diag_embed(normal.diagonal(dim1=1, dim2=2) * 1e-5 + 1e-12)
    right = (weighted @ values.flatten(1)[..., None]).double()
    return torch.linalg.solve_ex(normal, right)[0][..., 0].nan_to_num(0.0, 0.0, 0.0).float()
