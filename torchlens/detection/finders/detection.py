"""The result of a detector."""

from typing import NamedTuple

import numpy as np

from torchlens.detection.finders.lattice import Lattice


class Detection(NamedTuple):
    """The points of a target in one image."""

    pixels: np.ndarray  # (N, 2), NaN where unseen
    origin_known: bool = True
    # For a chessboard that was grown from seeds: its corners, by the target's column and row.
    lattice: Lattice | None = None
    marker_dots: tuple[int, ...] = ()  # the numbers of the dots that are much larger than their neighbours

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.pixels[:, 0])

    def rotated(self, size: tuple[int, int], clockwise: bool) -> "Detection":
        """Return the detection after the image, of that (width, height), is rotated by 90 degrees."""

        def rotate(pixels: np.ndarray) -> np.ndarray:
            u, v = pixels.T
            return np.stack([size[1] - 1 - v, u] if clockwise else [v, size[0] - 1 - u], -1)

        lattice = None if self.lattice is None else self.lattice._replace(pixels=rotate(self.lattice.pixels))
        return self._replace(pixels=rotate(self.pixels), lattice=lattice)


class SearchResult(NamedTuple):
    detection: Detection | None
    # The counts of a whole board of the target's kind that is there, if they are not the target's.
    other: tuple[int, int] | None = None
    is_repeated: bool = False  # whether the image may show the target a second time
