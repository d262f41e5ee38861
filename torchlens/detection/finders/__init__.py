"""The detectors, which each find one kind of target in one 8-bit grey image, with no camera."""

import numpy as np

from torchlens.data.targets import AprilGrid, Charuco, Chessboard, CircleGrid, Target
from torchlens.detection.finders import aprilgrid, charuco, chessboard, common, dots
from torchlens.detection.finders.detection import Detection, SearchResult
from torchlens.errors import CalibrationError


def find(grey: np.ndarray, target: Target, partial: bool) -> SearchResult:
    """Detect the target.

    ``partial`` accepts a part of a chessboard; targets with markers are always accepted in part.
    """
    if isinstance(target, Chessboard):
        return chessboard.find(grey, target, partial)
    if isinstance(target, Charuco):
        pixels = charuco.find(common.stretch_if_dim(grey), target)
    elif isinstance(target, AprilGrid):
        pixels = aprilgrid.find(common.stretch_if_dim(grey), target)
    elif isinstance(target, CircleGrid):
        pixels = dots.find(grey, target)
    else:
        raise CalibrationError(f"Cannot detect {target!r}. Use a Chessboard, Charuco, CircleGrid or AprilGrid.")
    return SearchResult(None if pixels is None else Detection(pixels))
