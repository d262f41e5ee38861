"""Finding one target in one 8-bit grey image, with no camera."""

import numpy as np

from torchlens.data.targets import AprilGrid, Charuco, Chessboard, CircleGrid, Target
from torchlens.detection.finders import aprilgrid, charuco, chessboard, common, dots
from torchlens.detection.finders.sighting import Found, Sighting
from torchlens.errors import CalibrationError


def find(grey: np.ndarray, target: Target, partial: bool) -> Found:
    """``partial`` accepts a part of a chessboard. Targets with markers are always accepted in part."""
    if isinstance(target, Chessboard):
        return chessboard.find(grey, target, partial)
    if isinstance(target, Charuco):
        pixels = charuco.find(common.brightened(grey), target)
    elif isinstance(target, AprilGrid):
        pixels = aprilgrid.find(common.brightened(grey), target)
    elif isinstance(target, CircleGrid):
        pixels = dots.find(grey, target)
    else:
        raise CalibrationError(f"Cannot detect {target!r}. Use a Chessboard, Charuco, CircleGrid or AprilGrid.")
    return Found(None if pixels is None else Sighting(pixels))
