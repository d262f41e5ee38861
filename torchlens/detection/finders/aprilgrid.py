"""Finding Kalibr's AprilGrid."""

import itertools
from collections import Counter

import numpy as np
import torch

from torchlens.data.targets import AprilGrid
from torchlens.detection.finders import common
from torchlens.detection.opencv import cv2
from torchlens.detection.patterns import pattern_of
from torchlens.detection.subpixel import SmoothedImage, is_confirmed, measure

# Kalibr's corners, as OpenCV numbers them.
ORDER = [1, 0, 3, 2]
# Two tags are the fewest that confirm each other.
MIN_TAG_CORNERS = 8


def tags(grey: np.ndarray, count: int) -> dict[int, np.ndarray]:
    """Return the approximate corners of each tag whose number is under ``count``."""
    settings = cv2.aruco.DetectorParameters()
    settings.markerBorderBits = AprilGrid.BORDER
    detector = cv2.aruco.ArucoDetector(cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11), settings)
    found: dict[int, np.ndarray] = {}
    for images in (common.pyramid(grey), common.negative(grey)):
        # A tag touches a black square at each corner. Eroding the black separates them.
        for (image, scale), thinned in itertools.product(images, (False, True)):
            corners, numbers, _ = detector.detectMarkers(cv2.dilate(image, np.ones((3, 3))) if thinned else image)
            for number, each in zip(() if numbers is None else numbers.ravel().tolist(), corners):
                if number < count:
                    found.setdefault(number, common.full_size(each, scale)[ORDER])
            if len(found) == count:
                return found
        if found:
            break
    return found


def row_length(found: dict[int, np.ndarray]) -> int | None:
    """Return the number of tags in a row: the usual difference between a tag's number and that of the tag above."""
    numbers = list(found)
    middles = np.array([corners.mean(0) for corners in found.values()])
    steps = Counter[int]()
    for number, corners, middle in zip(numbers, found.values(), middles):
        up = (corners[2:].sum(0) - corners[:2].sum(0)) / 2
        gaps = np.linalg.norm(middles - middle - 1.35 * up, axis=1)
        if gaps.min() < 0.35 * np.linalg.norm(up):
            steps[numbers[gaps.argmin()] - number] += 1
    return steps.most_common(1)[0][0] if steps else None


def find(grey: np.ndarray, target: AprilGrid) -> np.ndarray | None:
    found = tags(grey, target.cols * target.rows)
    if 4 * len(found) < MIN_TAG_CORNERS or row_length(found) not in (None, target.cols):
        return None
    numbers = (4 * np.array(list(found))[:, None] + np.arange(4)).ravel()
    rough = np.stack(list(found.values()))
    # OpenCV's corners are some pixels off, so each is measured with the shape of its own tag.
    sides = np.stack(
        [rough[:, [1, 1, 2, 2]] - rough[:, [0, 0, 3, 3]], rough[:, [3, 2, 2, 3]] - rough[:, [0, 1, 1, 0]]], 2
    )
    pattern = pattern_of(target)
    positions = target.points[:, :2]
    axes = torch.zeros(len(positions), 2, 2, dtype=torch.float64)
    axes[numbers] = torch.from_numpy(sides.reshape(-1, 2, 2) / target.tag)

    def to_image(own: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        return offsets @ axes[torch.cdist(own, positions).argmin(1)]

    rough = rough.reshape(-1, 2)
    size = float(axes[numbers].norm(dim=-1).median()) * pattern.pitch
    starts = torch.from_numpy(common.refine_corners(grey, rough, np.full(len(rough), max(0.45 * size, 3))))
    measured = measure(SmoothedImage(grey, size, rough), to_image, positions[numbers], starts, pattern.check)
    signs = pattern.signs[numbers] * (pattern.signs[numbers] * measured.contrast.sign()).sum().sign()
    good = is_confirmed(measured, signs, measured.contrast.abs().median() / 2, measured.noise(), pattern.pitch).numpy()
    if good.sum() < MIN_TAG_CORNERS:
        return None
    pixels = np.full((len(positions), 2), np.nan)
    pixels[numbers[good]] = measured.pixels.numpy()[good]
    return pixels
