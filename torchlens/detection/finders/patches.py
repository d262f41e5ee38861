"""Searching a whole image for chequered patches, whatever the target is."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchlens.detection.finders import common, lattice
from torchlens.detection.finders.lattice import Lattice
from torchlens.detection.opencv import cv2

# A patch with this share of its rectangle's corners, and room around it, is a whole board.
NEARLY_FULL = 0.85
SPECKLED = 0.15  # of the pairs of neighbouring pixels
_QUARTERS = [(left, top, left + 0.6, top + 0.6) for left in (0, 0.4) for top in (0, 0.4)]


def lattices(grey: np.ndarray) -> Iterator[list[Lattice]]:
    """Chequered patches: first those that show at the usual sizes, then the ones that take a longer search.

    The seed finder follows the directions that are commonest in an image, so one pattern can hide another. So those
    that are known are painted out, and parts of the image are searched on their own.
    """
    first = min(1.0, common.SEARCH_SIDE / max(grey.shape))
    known: list[Lattice] = []

    def search(factor: float, parts: Sequence[tuple[float, ...]] = ((0, 0, 1, 1),)) -> list[Lattice]:
        image, scale = common.scaled(grey, factor)
        image, before = common.stretched(image), len(known)
        if factor >= first and speckled(image):
            return []
        for part in parts:
            for old in known:
                paint_out(image, old.pixels / scale)
            left, top, right, bottom = (np.tile(image.shape[::-1], 2) * part).astype(int)
            for cells, spots in lattice.seeds(image[top:bottom, left:right]):
                pixels = common.full_size(spots + (left, top), scale)
                is_new = not any(lattice.covers(old.pixels, pixels) for old in known)
                if is_new and (patch := lattice.grown(grey, cells, pixels)) is not None:
                    known.append(patch)
        return known[before:]

    usual = search(first / 2) + search(first)
    yield usual + search(first / 2) if usual else usual
    yield search(first / 4) + search(first / 2, _QUARTERS)
    if first < 1:
        yield search(min(2 * first, 1.0))


def paint_out(image: np.ndarray, corners: np.ndarray) -> None:
    outline = cv2.convexHull(corners.astype(np.int32))
    cv2.polylines(cv2.fillConvexPoly(image, outline, 128), [outline], True, 128, 7)


def whole_size(patch: Lattice) -> tuple[int, int] | None:
    """The inner corners of a patch that is a whole board, the larger count first."""
    if patch.in_view and len(patch.cells) >= NEARLY_FULL * patch.extent.prod():
        return int(patch.extent.max()), int(patch.extent.min())
    return None


def speckled(image: np.ndarray) -> bool:
    """Whether light and dark alternate as in noise, in which detectors take a second to find nothing."""
    light = cv2.threshold(np.ascontiguousarray(image[::8]), 0, 1, cv2.THRESH_BINARY | cv2.THRESH_OTSU)[1]
    return bool((light[:, 1:] != light[:, :-1]).sum() > SPECKLED * light.size)
