"""Keeping the numbering of a symmetric target the same through a video.

A detector may start from any end of such a target. That does no harm on a perfect board, but a real board's bend
then falls on other points in each frame.
"""

from dataclasses import replace

import numpy as np

from torchlens.data.targets import CircleGrid, Target
from torchlens.detection.detections import Detections


def _symmetries(target: Target) -> list[np.ndarray]:
    """Return the orders of the points under the rotations that leave the printed target unchanged."""
    if isinstance(target, CircleGrid) and target.is_staggered:
        order = np.arange(target.rows * target.cols)
        return [] if target.rows % 2 else [order, order[::-1]]
    if target.has_unique_numbering:
        return []
    grid = np.arange(target.rows * target.cols).reshape(target.rows, target.cols)
    return [np.rot90(grid, turns).ravel() for turns in (range(4) if target.cols == target.rows else (0, 2))]


def with_steady_numbering(detections: Detections) -> Detections:
    """Number each whole target in a video so that it has rotated least since the one before."""
    if not (orders := _symmetries(detections.target)):
        return detections
    images = dict(detections.images)
    before = None
    for name, detection in detections.used.items():
        if not (detections.source.is_frame(name) and detection.seen.all()):
            continue
        centred = detection.pixels - detection.pixels.mean(0)
        order = orders[0 if before is None else np.argmax([(centred[each] * before).sum() for each in orders])]
        before = centred[order]
        if order is not orders[0]:
            marker_dots = tuple(np.flatnonzero(np.isin(order, detection.marker_dots)).tolist())
            images[name] = images[name]._replace(
                detection=detection._replace(pixels=detection.pixels[order], lattice=None, marker_dots=marker_dots)
            )
    return replace(detections, images=images)
