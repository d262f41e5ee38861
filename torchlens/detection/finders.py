"""Finding one target in one grey image, with OpenCV. Each finder gives ``(N, 2)`` pixels, NaN where unseen."""

from collections.abc import Iterator

import cv2
import numpy as np

from torchlens.data.targets import Charuco, Chessboard, CircleGrid, Target
from torchlens.errors import CalibrationError

# Detectors are tuned for images about this large, and are slow and unsure on much larger ones.
SEARCH_SIDE = 1400
# A corner's window, as a share of the distance to its nearest neighbour. Beyond a third, the
# window takes in other edges; far below it, the noise is not averaged.
WINDOW_SHARE = 0.25
LARGEST_WINDOW = 40
_REFINEMENT = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_MAX_ITER, 50, 1e-3)


def find(grey: np.ndarray, target: Target) -> np.ndarray | None:
    if isinstance(target, Chessboard):
        return _chessboard(grey, target)
    if isinstance(target, Charuco):
        return _charuco(grey, target)
    if isinstance(target, CircleGrid):
        return _circles(grey, target)
    raise CalibrationError(f"Cannot detect {target!r}. Use a Chessboard, Charuco or CircleGrid.")


def _pyramid(grey: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The image at the sizes worth searching, likeliest first, and the scale back to full size."""
    height, width = grey.shape
    first = min(1.0, SEARCH_SIDE / max(height, width))
    for factor in dict.fromkeys(
        [first, min(2 * first, 2.0 if first == 1 and max(height, width) < 1100 else 1.0), first / 2]
    ):
        size = round(width * factor), round(height * factor)
        if min(size) >= 32:
            method = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
            yield cv2.resize(grey, size, interpolation=method), np.array([width, height]) / size


def _full_size(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return (points.reshape(-1, 2).astype(np.float64) + 0.5) * scale - 0.5


def _nearest(points: np.ndarray) -> np.ndarray:
    gaps = np.linalg.norm(points[:, None] - points, axis=-1)
    np.fill_diagonal(gaps, np.inf)
    return gaps.min(1)


def _refined(grey: np.ndarray, corners: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Sub-pixel corners, each with a window that fits the squares around it."""
    halves = np.clip(np.round(room), 2, min(LARGEST_WINDOW, (min(grey.shape) - 5) // 2)).astype(int)
    refined = np.clip(corners, 0, np.array(grey.shape[::-1]) - 1).astype(np.float32)
    for half in np.unique(halves):
        group = refined[halves == half].reshape(-1, 1, 2)
        refined[halves == half] = cv2.cornerSubPix(grey, group, (int(half),) * 2, (-1, -1), _REFINEMENT).reshape(-1, 2)
    return refined.astype(np.float64)


def _smooth(corners: np.ndarray, target: Target) -> bool:
    """Whether every corner lies about where its neighbours put it, as it does through any lens."""
    grid = corners.reshape(target.rows, target.cols, 2)
    for lines in (grid, grid.swapaxes(0, 1)):
        steps = np.diff(lines, axis=0)
        bend = np.linalg.norm(np.diff(steps, axis=0), axis=-1)
        if (bend > 0.35 * np.linalg.norm(steps[1:] + steps[:-1], axis=-1)).any():
            return False
    return True


def _numbered(grey: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Number the corners from the same end in every view, which fitting the target's shape relies on.

    The board is seen from the front and, if its two ends differ in colour, its first square is dark.
    """
    (ax, ay), (bx, by) = grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]
    grid = grid if ax * by > ay * bx else grid[:, ::-1]
    if sum(grid.shape[:2]) % 2:
        u, v = (
            np.clip((grid[:-1, :-1] + grid[1:, 1:]) / 2, 0, np.array(grey.shape[::-1]) - 1)
            .astype(int)
            .transpose(2, 0, 1)
        )
        like_first = np.indices(u.shape).sum(0) % 2 == 0
        grid = grid if grey[v, u][like_first].mean() < grey[v, u][~like_first].mean() else grid[::-1, ::-1]
    return grid.reshape(-1, 2)


def _chessboard(grey: np.ndarray, target: Chessboard) -> np.ndarray | None:
    if min(target.cols, target.rows) < 3:
        raise CalibrationError("A chessboard needs at least 3 x 3 inner corners to be detected.")
    shape = target.cols, target.rows
    classic = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    # The newer detector places corners more surely; the older finds some boards that it misses.
    detectors = ((cv2.findChessboardCornersSB, cv2.CALIB_CB_EXHAUSTIVE), (cv2.findChessboardCorners, classic))
    for image, scale in _pyramid(grey):
        for detector, flags in detectors:
            found, corners = detector(image, shape, flags=flags)
            if found:
                corners = _full_size(corners, scale)
                corners = _refined(grey, corners, WINDOW_SHARE * _nearest(corners))
                if _smooth(corners, target):
                    return _numbered(grey, corners.reshape(target.rows, target.cols, 2))
    return None


def _charuco(grey: np.ndarray, target: Charuco) -> np.ndarray | None:
    layouts = [bool(target.legacy)] if target.legacy is not None or target.rows % 2 else [False, True]
    detectors = [cv2.aruco.CharucoDetector(target.opencv_board(legacy)) for legacy in layouts]
    for image, scale in _pyramid(grey):
        attempts = [detector.detectBoard(image)[:2] for detector in detectors]
        corners, numbers = max(attempts, key=lambda attempt: 0 if attempt[1] is None else len(attempt[1]))
        if numbers is not None and len(numbers) >= 4:
            corners = _full_size(corners, scale)
            # The window must stop short of the markers. Refining here also makes the result the
            # same in all versions of OpenCV, some of which report these corners half a pixel off.
            gap = (1 - target.marker_side / target.spacing) / 2
            pixels = np.full((len(target.points), 2), np.nan)
            pixels[numbers.ravel()] = _refined(grey, corners, np.maximum(0.9 * gap * _nearest(corners), 3))
            return pixels
    return None


def _circles(grey: np.ndarray, target: CircleGrid) -> np.ndarray | None:
    layout = cv2.CALIB_CB_ASYMMETRIC_GRID if target.asymmetric else cv2.CALIB_CB_SYMMETRIC_GRID
    for image, scale in _pyramid(grey):
        settings = cv2.SimpleBlobDetector_Params()
        settings.maxArea = image.size / (target.cols * target.rows)
        blobs = cv2.SimpleBlobDetector_create(settings)
        for flags in (layout, layout | cv2.CALIB_CB_CLUSTERING):
            try:
                found, centres = cv2.findCirclesGrid(image, (target.cols, target.rows), flags=flags, blobDetector=blobs)
            except cv2.error:  # It raises on some images that have too few blobs.
                continue
            if found and (target.asymmetric or _smooth(centres, target)):
                return _full_size(centres, scale)
    return None
