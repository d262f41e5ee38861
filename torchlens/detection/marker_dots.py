"""Numbering the views of a grid of dots alike, by the few larger dots that some grids have.

A part of a grid constrains the lens wherever it lies, but the board deformation can be fitted only if that is known.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlens.data.targets import CircleGrid
from torchlens.detection.detections import Detections
from torchlens.detection.finders import dots
from torchlens.detection.finders.detection import Detection

# Fewer marker dots could be matched with the wrong ones.
_MIN_MARKERS = 3
_MAX_MARKERS = 12


class _View(NamedTuple):
    cells: np.ndarray  # (K, 2), in steps of the target's basis
    pixels: np.ndarray  # (K, 2)
    markers: np.ndarray  # (M, 2): the cells of the marker dots

    @classmethod
    def of(cls, detection: Detection, target: CircleGrid) -> "_View":
        cells = target.cells
        return cls(cells[detection.seen], detection.pixels[detection.seen], cells[list(detection.marker_dots)])

    def direction(self, target: CircleGrid) -> np.ndarray:
        """Return the direction of the target's rows in the image."""
        along = (self.cells @ target.basis)[:, 0]
        return (along - along.mean()) @ self.pixels


def _aligned(view: _View, reference: _View, target: CircleGrid) -> _View | None:
    """Return the view with its markers on the reference's. If they are symmetric, the least rotation is taken."""
    wanted = set(map(tuple, reference.markers))
    matches = []
    for rotation in dots.lattice_rotations(target):
        markers = view.markers @ rotation
        for shift in np.unique((reference.markers - markers[:, None]).reshape(-1, 2), axis=0):
            hits = len(wanted.intersection(map(tuple, markers + shift)))
            if hits >= max(_MIN_MARKERS, len(markers) / 2):
                moved = _View(view.cells @ rotation + shift, view.pixels, markers + shift)
                matches.append(((hits, moved.direction(target) @ reference.direction(target)), moved))
    return max(matches, key=lambda match: match[0])[1] if matches else None


def _columns_and_rows(cells: np.ndarray, target: CircleGrid) -> np.ndarray:
    return cells + (cells[:, 1:] // 2 * (1, 0) if target.is_staggered else 0)


def with_marked_origins(cameras: Mapping[str, Detections]) -> dict[str, Detections]:
    """Give a known origin to every view that shows enough marker dots. All cameras have the same target."""
    target = next((each.target for each in cameras.values()), None)
    found = {(camera, name): each for camera, own in cameras.items() for name, each in own.used.items()}
    marked = {key: each for key, each in found.items() if _MIN_MARKERS <= len(each.marker_dots) <= _MAX_MARKERS}
    if not isinstance(target, CircleGrid) or 2 * len(marked) <= len(found):
        return dict(cameras)
    usual = Counter(len(each.marker_dots) for each in marked.values()).most_common(1)[0][0]
    first = max(marked.values(), key=lambda each: (each.origin_known, len(each.marker_dots) == usual))
    if not first.origin_known and any(each.origin_known for each in found.values()):
        return dict(cameras)
    reference = _View.of(first, target)
    aligned = {key: _aligned(_View.of(each, target), reference, target) for key, each in marked.items()}
    views = {key: view for key, view in aligned.items() if view is not None}
    if 2 * len(views) < len(found):
        return dict(cameras)

    # With no view of known origin, the grid starts at the first dots that any view shows.
    board, low = target, np.zeros(2, int)
    if not first.origin_known:
        places = _columns_and_rows(np.concatenate([view.cells for view in views.values()]), target)
        low = places.min(0) - (0, places[:, 1].min() % 2 if target.is_staggered else 0)
        cols, rows = np.maximum(places.max(0) - low + 1, (target.cols, target.rows)).tolist()
        board = replace(target, cols=cols, rows=rows)

    def renumbered(key: tuple[str, str]) -> Detection:
        view = views.get(key) or _View.of(found[key], target)
        places = _columns_and_rows(view.cells, target) - (low if key in views else 0)
        is_inside = ((places >= 0) & (places < (board.cols, board.rows))).all(1)
        pixels = np.full((board.cols * board.rows, 2), np.nan)
        pixels[places[is_inside] @ (1, board.cols)] = view.pixels[is_inside]
        return Detection(pixels, key in views or found[key].origin_known)

    result = {}
    for camera, own in cameras.items():
        images = {
            name: image._replace(detection=renumbered((camera, name)) if (camera, name) in found else None)
            for name, image in own.images.items()
        }
        note = f"The {len(reference.markers)} larger dots show which part of the grid is in view."
        result[camera] = replace(own.updated(images, note), target=board)
    return result
