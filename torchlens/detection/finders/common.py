"""What the finders share: image sizes to search, and OpenCV's sub-pixel corners."""

from collections.abc import Iterator

import numpy as np

from torchlens.detection.opencv import cv2

# Detectors are tuned for images about this large, and are slow and unsure on much larger ones.
SEARCH_SIDE = 1400
# A corner's window, as a share of the distance to its nearest neighbour. Beyond a third, the
# window takes in other edges; far below it, the noise is not averaged.
WINDOW_SHARE = 0.25
LARGEST_WINDOW = 40
DIM = 64  # grey levels from darkest to lightest


def scaled(grey: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The image at another size, and the scale back to full size."""
    height, width = grey.shape
    size = max(round(width * factor), 1), max(round(height * factor), 1)
    method = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
    return cv2.resize(grey, size, interpolation=method), np.array([width, height]) / size


def shrunk(grey: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Scaled to at most ``side`` pixels along its longer side."""
    return scaled(grey, min(1.0, side / max(grey.shape)))


def stretched(grey: np.ndarray) -> np.ndarray:
    """With its levels spread over all 8 bits, for detectors whose thresholds are absolute."""
    low, high = np.percentile(grey[::4, ::4], [0.5, 99.5])
    return cv2.LUT(grey, np.clip((np.arange(256) - low) * (255 / max(high - low, 16)), 0, 255).astype(np.uint8))


def brightened(grey: np.ndarray) -> np.ndarray:
    """Stretched, if it is too dim or washed out for the marker detectors."""
    low, high = np.percentile(grey[::8, ::8], [0.5, 99.5])
    return stretched(grey) if high - low < DIM else grey


def pyramid(grey: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The image at the sizes worth searching, likeliest first."""
    first = min(1.0, SEARCH_SIDE / max(grey.shape))
    larger = min(2 * first, 2.0 if max(grey.shape) < 1100 else 1.0)
    for factor in dict.fromkeys([first, larger, first / 2]):
        if min(grey.shape) * factor >= 32:
            yield scaled(grey, factor)


def negative(grey: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The likeliest size with light and dark swapped, as a thermal camera or a screen may show a target."""
    for image, scale in pyramid(grey):
        yield 255 - image, scale
        return


def full_size(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (points.reshape(-1, 2).astype(np.float64) + 0.5) * scale - 0.5


def nearest(points: np.ndarray) -> np.ndarray:
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    np.fill_diagonal(gaps, np.inf)
    return gaps.min(1)


def refined(grey: np.ndarray, corners: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Sub-pixel corners, each with a window that fits the squares around it."""
    halves = np.clip(np.round(room), 2, min(LARGEST_WINDOW, (min(grey.shape) - 5) // 2)).astype(int)
    moved = np.clip(corners, 0, np.array(grey.shape[::-1]) - 1).astype(np.float32)
    until = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_MAX_ITER, 50, 1e-3)
    for half in np.unique(halves):
        group = moved[halves == half].reshape(-1, 1, 2)
        moved[halves == half] = cv2.cornerSubPix(grey, group, (int(half),) * 2, (-1, -1), until).reshape(-1, 2)
    return moved.astype(np.float64)


def smooth(corners: np.ndarray, cols: int) -> bool:
    """Whether every corner lies about where its neighbours put it, as it does through any lens."""
    grid = corners.reshape(-1, cols, 2)
    for lines in (grid, grid.swapaxes(0, 1)):
        steps = np.diff(lines, axis=0)
        bend = np.linalg.norm(np.diff(steps, axis=0), axis=-1)
        if (bend > 0.35 * np.linalg.norm(steps[1:] + steps[:-1], axis=-1)).any():
            return False
    return True
