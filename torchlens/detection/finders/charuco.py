"""Finding a ChArUco board, and the number at which its markers start."""

import itertools
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from torchlens.data.targets import Charuco
from torchlens.detection.finders import common
from torchlens.detection.opencv import cv2


def _layouts(target: Charuco) -> list[bool]:
    return [bool(target.legacy)] if target.legacy is not None or target.rows % 2 else [False, True]


def find(grey: np.ndarray, target: Charuco) -> np.ndarray | None:
    detectors = [cv2.aruco.CharucoDetector(target.opencv_board(legacy)) for legacy in _layouts(target)]
    for image, scale in itertools.chain(common.pyramid(grey), common.negative(grey)):
        attempts = [detector.detectBoard(image)[:2] for detector in detectors]
        corners, numbers = max(attempts, key=lambda attempt: 0 if attempt[1] is None else len(attempt[1]))
        if numbers is not None and len(numbers) >= 4:
            corners = common.full_size(corners, scale)
            # The window must stop short of the markers. Refining here also makes the result the
            # same in all versions of OpenCV, some of which report these corners half a pixel off.
            gap = (1 - target.marker_side / target.spacing) / 2
            pixels = np.full((len(target.points), 2), np.nan)
            pixels[numbers.ravel()] = common.refine_corners(
                grey, corners, np.maximum(0.9 * gap * common.nearest_distances(corners), 3)
            )
            return pixels
    return None


def markers(grey: np.ndarray, dictionary: Any) -> dict[int, np.ndarray]:
    """Return the four corners of each visible marker, by its number, at the scale at which it was found."""
    detector = cv2.aruco.ArucoDetector(dictionary)
    for image, _ in itertools.chain(itertools.islice(common.pyramid(grey), 1), common.negative(grey)):
        corners, numbers, _ = detector.detectMarkers(image)
        if numbers is not None and len(numbers) > 1:
            return {int(number): each.reshape(4, 2) for number, each in zip(numbers.ravel(), corners)}
    return {}


def first_marker_votes(grey: np.ndarray, target: Charuco) -> Counter[int]:
    """For each number that the markers could start at, count the visible markers that get the right neighbour."""
    boards = [replace(target, first_marker=0).opencv_board(legacy) for legacy in _layouts(target)]
    seen = markers(grey, boards[0].getDictionary())
    votes = Counter[int]()
    numbers = list(seen)
    middles = np.array([corners.mean(0) for corners in seen.values()])
    for board in boards if seen else ():
        drawn = np.array(board.getObjPoints())[..., :2].mean(1) / target.spacing
        own = Counter[int]()
        for number, corners, middle in zip(numbers, seen.values(), middles):
            gaps = np.linalg.norm(middles - middle, axis=1)
            nearest = int(np.where(gaps > 0, gaps, np.inf).argmin())
            axes = np.stack([corners[1] - corners[0], corners[3] - corners[0]], 1) * target.spacing / target.marker_side
            step = np.linalg.lstsq(axes, middles[nearest] - middle, rcond=None)[0]
            place = np.arange(len(drawn))
            other = place + numbers[nearest] - number
            fits = (other >= 0) & (other < len(drawn)) & (place <= number)
            fits &= np.linalg.norm(drawn[other.clip(0, len(drawn) - 1)] - drawn - step, axis=1) < 0.6
            own.update((number - place[fits]).tolist())
        votes |= own
    return votes
