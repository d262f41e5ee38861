"""Finding a grid of dots: small or large, dark or bright, on a dim board or a glaring one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchlens.data.targets import CircleGrid
from torchlens.detection.finders import common
from torchlens.detection.opencv import cv2


def blob_detector(image: np.ndarray, count: int, lenient: bool) -> Any:
    """Return a detector of dark blobs that are small enough for ``count`` of them to fit in the image."""
    settings = cv2.SimpleBlobDetector_Params()
    settings.maxArea = image.size / count
    if lenient:
        settings.minThreshold, settings.maxThreshold, settings.thresholdStep = 8, 250, 8
        settings.minArea = max(25, settings.maxArea / 3000)
        settings.minConvexity, settings.minInertiaRatio = 0.9, 0.05
        settings.filterByCircularity, settings.minCircularity = True, 0.5
    return cv2.SimpleBlobDetector_create(settings)


def _attempts(grey: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield each image to try, its scale back to full size, and whether the blob filters are lenient."""
    for image, scale in common.pyramid(grey):
        yield image, scale, False
        yield 255 - image, scale, False
        spread = common.stretch_contrast(image)
        yield spread, scale, True
        yield 255 - spread, scale, True


def find(grey: np.ndarray, target: CircleGrid) -> np.ndarray | None:
    layout = cv2.CALIB_CB_ASYMMETRIC_GRID if target.asymmetric else cv2.CALIB_CB_SYMMETRIC_GRID
    shape = (target.cols, target.rows)
    count = target.cols * target.rows
    for image, scale, lenient in _attempts(grey):
        blobs = blob_detector(image, count, lenient).detect(image)
        for centres in _groups(blobs, count):
            for flags in (layout, layout | cv2.CALIB_CB_CLUSTERING):
                try:
                    found, grid = cv2.findCirclesGrid(centres, shape, flags, None, cv2.CirclesGridFinderParameters())
                except cv2.error:  # It raises on some sets of blobs that are no grid.
                    continue
                if found and _regular(grid.reshape(-1, 2), target):
                    return _from_the_front(common.full_size(grid, scale), target)
    return None


def _from_the_front(pixels: np.ndarray, target: CircleGrid) -> np.ndarray:
    """OpenCV may number a symmetric grid as if it were seen from behind, which would reverse the board's bend."""
    rows = pixels.reshape(target.rows, target.cols, 2)
    is_mirrored = np.linalg.det(np.stack([rows[0, -1] - rows[0, 0], rows[-1, 0] - rows[0, 0]])) < 0
    return rows[:, ::-1].reshape(-1, 2) if is_mirrored and not target.asymmetric else pixels


def _groups(blobs: list[Any], count: int) -> Iterator[np.ndarray]:
    """Yield all the centres, and then those of the blobs that are most alike in size, which leaves out clutter."""
    if len(blobs) < count:
        return
    centres = np.array([blob.pt for blob in blobs], np.float32)
    sizes = np.log([blob.size for blob in blobs])
    yield centres[:, None]
    ordered = np.sort(sizes)
    spans = ordered[count - 1 :] - ordered[: len(ordered) - count + 1]
    for middle in dict.fromkeys([ordered[-1 - count // 2], ordered[spans.argmin() + count // 2]]):
        if count <= (alike := np.abs(sizes - middle) < 0.6).sum() < len(blobs):
            yield centres[alike, None]


def _regular(grid: np.ndarray, target: CircleGrid) -> bool:
    if not target.asymmetric:
        return common.is_smooth_grid(grid, target.cols)
    rows = grid.reshape(target.rows, target.cols, 2)
    return all(common.is_smooth_grid(half.reshape(-1, 2), target.cols) for half in (rows[::2], rows[1::2]))
