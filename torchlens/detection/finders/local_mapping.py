"""The mapping from a board to its image, with no camera. Over a few points, a homography models any lens."""

import numpy as np
import torch
from torch import Tensor

from torchlens.detection.subpixel import BoardToImage

# The number of points that each homography is fitted to.
NEIGHBOURS = 14


def local_homographies(cells: Tensor, pixels: Tensor, leave_out_nearest: bool = False) -> BoardToImage:
    """Fit a homography to the points nearest to each position. Neighbouring ``cells`` should be about 1 apart."""
    first = int(leave_out_nearest)

    def to_image(positions: Tensor, offsets: Tensor) -> Tensor:
        found = torch.cdist(positions, cells).topk(min(NEIGHBOURS + first, len(cells)), largest=False)
        distance, nearest = found.values[:, first:], found.indices[:, first:]
        origin = pixels[nearest[:, :1]]
        scale = (pixels[nearest] - origin).norm(dim=-1, keepdim=True).mean(1, keepdim=True)
        board = cells[nearest] - positions[:, None]
        image = (pixels[nearest] - origin) / scale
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

    return to_image


def predict(
    cells: np.ndarray, pixels: np.ndarray, wanted: np.ndarray, leave_out_nearest: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels ``(K, 2)`` of the ``wanted`` cells, and the pixels per cell there, ``(K, 2, 2)``."""
    step = 0.01
    known, image, positions = (torch.from_numpy(np.array(each, np.float64)) for each in (cells, pixels, wanted))
    offsets = torch.tensor([[0, 0], [step, 0], [0, step]], dtype=torch.float64).expand(len(wanted), -1, -1)
    mapped = local_homographies(known, image, leave_out_nearest)(positions, offsets).nan_to_num(0.0, 0.0, 0.0).numpy()
    return mapped[:, 0], (mapped[:, 1:] - mapped[:, :1]) / step


def in_cells(shifts: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Return the lengths ``(K, M)`` on the board of shifts ``(K, M, 2)`` in the image. A degenerate one is infinite."""
    (a, b), (c, d) = jacobians.transpose(1, 2, 0)[..., None]
    u, v = shifts.transpose(2, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.hypot(u * d - v * c, v * a - u * b) / np.abs(a * d - b * c), nan=np.inf, posinf=np.inf)


def prediction_errors(cells: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return how far each point is from where the other points put it, in cells."""
    expected, jacobians = predict(cells, pixels, cells, leave_out_nearest=True)
    return in_cells((pixels - expected)[:, None], jacobians)[:, 0]


def smooth_points(cells: np.ndarray, pixels: np.ndarray, max_error: float = 0.3) -> np.ndarray:
    """Return which points a smooth mapping explains. That is none of them if more than a quarter are out of place.

    A wrong point spoils the predictions of its neighbours too. So the worst are removed first, and are judged again by
    the points that remain.
    """
    kept = np.ones(len(cells), bool)
    while kept.sum() > 8 and kept.mean() > 0.5:  # Fewer points cannot predict each other.
        errors = prediction_errors(cells[kept], pixels[kept])
        if errors.max() <= max_error:
            break
        kept[np.flatnonzero(kept)[errors >= max(max_error, 0.7 * errors.max())]] = False
    if kept.any() and not kept.all():
        expected, jacobians = predict(cells[kept], pixels[kept], cells[~kept])
        kept[~kept] = in_cells((pixels[~kept] - expected)[:, None], jacobians)[:, 0] <= max_error
    return kept if kept.mean() >= 0.75 else np.zeros_like(kept)
