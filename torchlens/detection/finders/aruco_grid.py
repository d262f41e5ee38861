"""Finding a grid of ArUco markers, and measuring their corners where their edges meet."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.data.targets import ArucoGrid, opencv_dictionary
from torchlens.detection.finders import marker_layout, markers
from torchlens.detection.finders.detection import Detection, SearchResult
from torchlens.detection.subpixel import BoardToImage, SmoothedImage

# Each edge is crossed by this many rows of samples, which keep clear of its ends.
_ROWS, _SAMPLES, _END_MARGIN = 24, 17, 0.1
# In pixels. Rows reach at least this far to each side of an edge, and a marker's edges are this straight.
_MIN_HALF_WIDTH, _MAX_ROUGHNESS = 1.5, 1.0
_SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64)


class _Rows(NamedTuple):
    """Rows of samples that cross the edges of M markers outwards."""

    steps: Tensor  # (M, 4, R, S): the change in grey level from sample to sample
    places: Tensor  # (M, 4, 1, S): where those steps are, in pixels
    in_image: Tensor  # (M,)

    def offsets(self, sign: Tensor) -> Tensor:
        """Return the centroid of each row's steps of that sign."""
        weights = (self.steps * sign).clamp(min=0).square()
        return ((weights * self.places).sum(-1) / weights.sum(-1)).nan_to_num()


def find(grey: np.ndarray, target: ArucoGrid) -> SearchResult:
    first = target.first_marker or 0
    seen = markers.read(grey, target.dictionary, range(first, first + target.cols * target.rows))
    board = seen.one_board()
    if marker_layout.first_marker(marker_layout.Neighbours.of([board]), target) is None:
        return SearchResult(None)
    pixels = np.full((target.cols * target.rows, 4, 2), np.nan)
    pixels[board.numbers - first] = board.corners
    pixels = measure_corners(grey, target, pixels.reshape(-1, 2))
    is_enough = np.isfinite(pixels[:, 0]).sum() >= 8
    return SearchResult(Detection(pixels) if is_enough else None, is_repeated=seen.has_repeats)


def measure_corners(
    grey: np.ndarray, target: ArucoGrid, pixels: np.ndarray, to_image: BoardToImage | None = None
) -> np.ndarray:
    """Return the corners ``(N, 2)`` at which the edges meet. Those of a marker with a spoilt edge become NaN.

    ``to_image`` says how the lens bends each edge. Without it, the edges are taken to be straight.
    """
    is_seen = np.isfinite(pixels[:, 0]).reshape(-1, 4).all(1)
    corners = torch.from_numpy(pixels).view(-1, 4, 2)[is_seen]
    along = torch.linspace(_END_MARGIN, 1 - _END_MARGIN, _ROWS, dtype=torch.float64)
    bend = torch.zeros(len(corners), 4, _ROWS, dtype=torch.float64)
    if to_image is not None:
        bend = _edge_bend(to_image, target.points[::4, :2][is_seen], target.marker, along)
    # The rows stay within the black border on one side, and within the gap on the other.
    border = 1 / (opencv_dictionary(target.dictionary).markerSize + 2)
    room = 0.7 * min(border, target.gap_share)
    side = float((corners - corners.roll(1, 1)).norm(dim=-1).median())
    smoothed = SmoothedImage(grey, 4 * room * side, pixels[np.isfinite(pixels[:, 0])])
    for _ in range(3):
        corners, is_sound = _fit_edges(smoothed, corners, along, bend, room)
    corners = _shifted(corners, _light_spread(smoothed, corners, along, bend, border).expand(len(corners), 4, 2))
    measured = np.full((len(is_seen), 4, 2), np.nan)
    measured[is_seen] = torch.where(is_sound[:, None, None], corners, torch.nan).numpy()
    return measured.reshape(-1, 2)


def _edges(corners: Tensor, along: Tensor) -> tuple[Tensor, Tensor]:
    """Return points ``(M, 4, R, 2)`` on the straight edges, and the edges' unit normals ``(M, 4, 2)``."""
    directions = corners.roll(-1, 1) - corners
    normals = torch.nn.functional.normalize(directions.flip(-1) * directions.new_tensor([1, -1]), dim=-1)
    return corners[:, :, None] + along[:, None] * directions[:, :, None], normals


def _edge_bend(to_image: BoardToImage, origins: Tensor, side: float, along: Tensor) -> Tensor:
    """Return how far each edge's image lies from the straight line between its corners, ``(M, 4, R)`` in pixels."""
    square = (_SQUARE * side).expand(len(origins), -1, -1)
    straight, normals = _edges(to_image(origins, square), along)
    curved = to_image(origins, _edges(square, along)[0].flatten(1, 2)).view_as(straight)
    return ((curved - straight) * normals[:, :, None]).sum(-1).nan_to_num()


def _rows(smoothed: SmoothedImage, corners: Tensor, points: Tensor, bend: Tensor, room: float) -> _Rows:
    """Sample rows across the edges at ``points`` ``(M, 4, R, 2)``."""
    normals = _edges(corners, corners.new_zeros(1))[1]
    heights = ((corners.roll(1, 1) - corners) * normals).sum(-1).abs()
    half_width = (room * heights).clamp(min=_MIN_HALF_WIDTH)[..., None, None]
    across = torch.linspace(-1, 1, _SAMPLES, dtype=torch.float64) * half_width
    levels, inside = smoothed(points[..., None, :] + (bend[..., None] + across)[..., None] * normals[:, :, None, None])
    return _Rows(levels.diff(dim=-1).double(), (across[..., 1:] + across[..., :-1]) / 2, inside.flatten(1).all(1))


def _shifted(corners: Tensor, ends: Tensor) -> Tensor:
    """Return the corners after each edge has moved outwards, by ``(M, 4, 2)`` pixels at its two ends."""
    normals = _edges(corners, corners.new_zeros(1))[1]
    both_normals = torch.stack([normals, normals.roll(1, 1)], -2)
    both_offsets = torch.stack([ends[..., 0], ends[..., 1].roll(1, 1)], -1)
    return corners + torch.linalg.solve_ex(both_normals, both_offsets[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)


def _light_spread(smoothed: SmoothedImage, corners: Tensor, along: Tensor, bend: Tensor, border: float) -> Tensor:
    """Return by how many pixels blur and gamma have moved every edge towards its dark side.

    That shrinks each marker, and so biases the focal length. It also narrows the black border, whose width is known.
    """
    outer = _edges(corners, along)[0]
    inner = outer.lerp(outer.roll(2, 1).flip(2), border)
    outer_rows, inner_rows = (_rows(smoothed, corners, each, bend, 0.7 * border) for each in (outer, inner))
    # The border has an inner edge only beside the white cells.
    contrast = outer_rows.steps.sum(-1).median()
    is_edge = -inner_rows.steps.sum(-1) / contrast > 0.8
    return (inner_rows.offsets(-contrast.sign())[is_edge].mean() / (2 - 2 * border)).nan_to_num()


def _fit_edges(
    smoothed: SmoothedImage, corners: Tensor, along: Tensor, bend: Tensor, room: float
) -> tuple[Tensor, Tensor]:
    """Move each edge to the centroid of the gradient across it. Return the corners, and which markers are sound."""
    rows = _rows(smoothed, corners, _edges(corners, along)[0], bend, room)
    offsets = rows.offsets(rows.steps.sum().sign())

    # The offsets at the two ends of each edge are fitted robustly, since dirt or glare may cross a few rows.
    design = torch.stack([1 - along, along], -1)
    weights = torch.ones_like(offsets)
    for _ in range(3):
        weighted = (design * weights[..., None]).mT
        ends = torch.linalg.solve(weighted @ design, weighted @ offsets[..., None])[..., 0]
        errors = (offsets - ends @ design.T).abs()
        weights = 1 / (1 + (errors / (3 * errors.median(-1, keepdim=True).values + 0.01)).square())
    roughness = errors.quantile(0.75, -1) / (0.15 * rows.places[..., 0, -1]).clamp(min=_MAX_ROUGHNESS)
    return _shifted(corners, ends), (roughness < 1).all(1) & rows.in_image
