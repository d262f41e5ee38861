"""Identifying the target in a sample of the images: to complete its description, or to say why it is not found."""

from collections import Counter
from dataclasses import replace

import numpy as np

from torchlens.data.targets import AprilGrid, Charuco, Chessboard, CircleGrid, Target
from torchlens.detection.finders import aprilgrid, charuco, common, dots, lattice, patches
from torchlens.detection.image_source import ImageSource
from torchlens.detection.images import to_bytes, to_grey
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError, counted

# One of each family: the smaller dictionaries are the first markers of these.
DICTIONARIES = (
    "DICT_4X4_1000",
    "DICT_5X5_1000",
    "DICT_6X6_1000",
    "DICT_7X7_1000",
    "DICT_ARUCO_ORIGINAL",
    "DICT_APRILTAG_36h11",
)
# If this many photographs, spread over the set, all show the same whole board, no more are looked at.
AGREEING_IMAGES = 4


def identify_chessboard(source: ImageSource, spacing: float) -> tuple[Chessboard, str]:
    """Return the chessboard that most images show whole, and a note that says so."""
    sizes: dict[str, tuple[int, int] | None] = {}
    for most in (AGREEING_IMAGES, 16):
        names = [name for name in source.sample(most) if name not in sizes]
        more, unreadable = source.map(lambda _, grey: _chessboard_size(to_bytes(grey)), names, "Counting squares")
        sizes |= more
        if len(sizes) == AGREEING_IMAGES and len(set(sizes.values())) == 1 and None not in sizes.values():
            break
    if not sizes:
        raise next(iter(unreadable.values()))
    counts = Counter(size for size in sizes.values() if size is not None and min(size) >= 3)
    # The corners of an AprilGrid alternate like a chessboard's, but are unevenly spaced.
    name = next((name for name, size in sizes.items() if size is not None), next(iter(sizes)))
    description = _tags(_searchable(to_bytes(to_grey(source.read(name)))))
    if description is not None or not counts:
        description = description or describe_other_target(source, [name], Chessboard(3, 3))
        raise CalibrationError(
            f"No chessboard is wholly in view in the {counted(len(sizes), 'image')} tried, so its corners cannot be "
            f"counted{f': {description}' if description else ''}. Describe the target, as in target=chessboard "
            "target.cols=9 target.rows=6, or with target=charuco, circles or aprilgrid."
        )
    # Hidden or missed corners only ever make a board look smaller.
    (cols, rows), count = max(counts.items(), key=lambda item: (item[1], item[0][0] * item[0][1]))
    tried = counted(len(sizes), "image")
    note = f"The chessboard has {cols} x {rows} inner corners, as counted in {count} of {tried}."
    return Chessboard(cols, rows, spacing), note


def _chessboard_size(grey: np.ndarray) -> tuple[int, int] | None:
    found = next((each for each in patches.lattices(grey) if each), [])
    return patches.whole_size(max(found, key=lambda patch: lattice.area(patch.pixels))) if found else None


def with_first_marker(source: ImageSource, target: Charuco) -> Charuco:
    """Find the number of the first marker.

    One that is whole rows too high fits a part of the board, so the views vote.
    """
    votes = source.map(
        lambda _, grey: charuco.first_marker_votes(common.stretch_if_dim(to_bytes(grey)), target),
        source.sample(8),
        "Reading markers",
    )[0]
    total = sum(votes.values(), Counter[int]())
    if not total or total[0] >= 0.9 * max(total.values()):
        return replace(target, first_marker=0)
    return replace(target, first_marker=max(total, key=lambda start: (total[start], start)))


def describe_other_target(source: ImageSource, names: list[str], target: Target) -> str | None:
    """Return a clause such as ``found markers 0 to 16 of DICT_5X5_1000``."""
    clauses = source.map(lambda _, grey: _describe_image(to_bytes(grey), target), names, "Looking for other targets")[0]
    counts = Counter(clause for clause in clauses.values() if clause)
    return counts.most_common(1)[0][0] if counts else None


def _searchable(grey: np.ndarray) -> np.ndarray:
    return common.downscale(grey, common.IMAGE_SEARCH.size)[0]


def _describe_image(grey: np.ndarray, target: Target) -> str | None:
    grey = _searchable(grey)
    if min(grey.shape) < 32:
        return None
    if isinstance(target, Chessboard):  # Its own search has already looked for chequered patches.
        return _markers(grey, DICTIONARIES[:3]) or _dots(grey)
    if isinstance(target, CircleGrid):
        return _squares(grey) or _dots(grey)
    return _tags(grey) or _markers(grey, DICTIONARIES) or _squares(grey) or _dots(grey)


def _tags(grey: np.ndarray) -> str | None:
    tags = aprilgrid.tags(grey, AprilGrid.TAGS)
    if len(tags) < 2:
        return None
    across = aprilgrid.row_length(tags)
    return f"found AprilGrid tags {min(tags)} to {max(tags)}" + (f", {across} tags to a row" if across else "")


def _markers(grey: np.ndarray, names: tuple[str, ...]) -> str | None:
    for name in names:
        if len(seen := charuco.markers(grey, cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, name)))) > 3:
            return f"found {len(seen)} markers of {name}, numbered {min(seen)} to {max(seen)}"
    return None


def _squares(grey: np.ndarray) -> str | None:
    size = _chessboard_size(grey)
    return None if size is None else "found a chessboard of {} x {} inner corners".format(*size)


def _dots(grey: np.ndarray) -> str | None:
    counts = []
    for image in (grey, 255 - grey):
        sizes = np.log([blob.size for blob in dots.blob_detector(image, 9, False).detect(image)])
        counts.append(int((np.abs(sizes[:, None] - sizes) < 0.4).sum(1).max(initial=0)))
    return f"found about {max(counts)} dots" if max(counts) >= 9 else None
