"""Calibration targets: where their points are, and what is printed."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.models.coefficients import positive_number, whole_number


class Artwork(NamedTuple):
    """Black shapes on white paper, in the target's coordinates."""

    rectangles: list[tuple[float, float, float, float]]  # left, top, width, height
    discs: list[tuple[float, float, float]]  # x, y, radius
    paper: tuple[float, float, float, float]  # left, top, width, height


@dataclass(frozen=True)
class Target:
    """A planar grid of points, which are numbered row by row.

    Args:
        cols: The number of points in a row.
        rows: The number of rows.
        spacing: The distance between neighbouring points. Its unit becomes that of all poses.
    """

    cols: int
    rows: int
    spacing: float = 1.0
    # Seen from the front, x is right, and y is down unless this is set.
    y_up: ClassVar[bool] = False

    def __post_init__(self) -> None:
        whole_number("cols", self.cols, 2, 1000)
        whole_number("rows", self.rows, 2, 1000)
        positive_number("spacing", self.spacing)

    @property
    def points(self) -> Tensor:
        """The points ``(N, 3)``, in the unit of ``spacing``, with z = 0."""
        return _grid(self.cols, self.rows) * self.spacing

    @property
    def has_unique_numbering(self) -> bool:
        """Whether markers or colours tell the target from itself after a rotation."""
        return False

    def artwork(self) -> Artwork:
        """Return the shapes that are printed on the target.

        Raises:
            CalibrationError: If this is a plain grid, which has no pattern.
        """
        raise CalibrationError("A plain grid has no pattern. Use another of tl.targets, such as Chessboard.")


def _grid(cols: int, rows: int) -> Tensor:
    index = torch.arange(cols * rows)
    return torch.stack([index % cols, index // cols, index * 0], -1).double()


def _squares(cols: int, rows: int, side: float, origin: float, parity: int = 0) -> Artwork:
    cells = [(c, r) for r in range(rows) for c in range(cols) if (c + r) % 2 == parity]
    paper = origin - side * 0.75, origin - side * 0.75, (cols + 1.5) * side, (rows + 1.5) * side
    return Artwork([(origin + c * side, origin + r * side, side, side) for c, r in cells], [], paper)


@dataclass(frozen=True)
class Chessboard(Target):
    """A chessboard, which may be partly out of view. Its points are the inner corners.

    Args:
        cols: The number of inner corners in a row, which is one fewer than the squares.
        rows: The number of inner corners in a column.
        spacing: The side of a square. Its unit becomes that of all poses.

    Examples:
        >>> tl.targets.Chessboard(cols=9, rows=6, spacing=0.025).points.shape  # A board of 10 x 7 squares.
        torch.Size([54, 3])
    """

    @property
    def has_unique_numbering(self) -> bool:
        return (self.cols + self.rows) % 2 == 1

    def artwork(self) -> Artwork:
        return _squares(self.cols + 1, self.rows + 1, self.spacing, -self.spacing)


@dataclass(frozen=True)
class CircleGrid(Target):
    """A grid of dark or bright dots, which may be partly out of view.

    Args:
        cols: The number of dots in a row.
        rows: The number of rows.
        spacing: The distance between neighbouring dots. Its unit becomes that of all poses.
        asymmetric: OpenCV's staggered layout. Rows are ``spacing`` apart, the dots of a row twice that, and every
            other row is shifted by ``spacing``.
        hexagonal: Every other row is shifted too, and each dot is ``spacing`` from its six neighbours.
    """

    asymmetric: bool = False
    hexagonal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.asymmetric and self.hexagonal:
            raise CalibrationError("A grid of dots is asymmetric or hexagonal, but not both.")

    @property
    def is_staggered(self) -> bool:
        """Whether every other row is shifted."""
        return self.asymmetric or self.hexagonal

    @property
    def basis(self) -> np.ndarray:
        """The step to the next dot in a row, and to a dot in the next row, ``(2, 2)``, in the unit of ``spacing``."""
        if self.hexagonal:
            return np.array([[1, 0], [0.5, 3**0.5 / 2]]) * self.spacing
        return np.array([[2.0, 0], [1, 1]] if self.asymmetric else [[1.0, 0], [0, 1]]) * self.spacing

    @property
    def cells(self) -> np.ndarray:
        """The number of steps of ``basis`` from the first dot to each dot, ``(N, 2)``."""
        row, column = np.divmod(np.arange(self.cols * self.rows), self.cols)
        return np.stack([column - row // 2 if self.is_staggered else column, row], -1)

    @property
    def pitch(self) -> float:
        """The distance between nearest dots."""
        return self.spacing * (2**0.5 if self.asymmetric else 1)

    @property
    def points(self) -> Tensor:
        unit = torch.from_numpy(self.cells @ (self.basis / self.spacing))
        return torch.nn.functional.pad(unit, (0, 1)) * self.spacing

    def artwork(self) -> Artwork:
        step = self.spacing
        (width, height, _) = self.points.amax(0).tolist()
        radius = step * (0.35 if self.asymmetric else 0.25)
        return Artwork(
            [],
            [(x, y, radius) for x, y, _ in self.points.tolist()],
            (-step, -step, width + 2 * step, height + 2 * step),
        )


def opencv_dictionary(name: str, markers: int = 0) -> Any:
    """Return OpenCV's dictionary of that name, which must have at least so many markers."""
    import cv2

    names = {each.upper(): each for each in dir(cv2.aruco) if each.startswith("DICT_")}
    wanted = "DICT_" + str(name).upper().removeprefix("DICT_")
    if wanted not in names:
        raise unknown("dictionary", name, names)
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, names[wanted]))
    if wanted.startswith("DICT_APRILTAG"):
        # OpenCV 4 corrects no bit of these, and so misses small tags. The name ends in the codes' Hamming distance.
        dictionary.maxCorrectionBits = (int(wanted.rpartition("H")[2]) - 1) // 2
    if len(dictionary.bytesList) < markers:
        raise CalibrationError(
            f"{wanted} has too few markers: {len(dictionary.bytesList)}, where {markers} are needed."
        )
    return dictionary


def _black_cells(picture: np.ndarray, left: float, top: float, side: float) -> list[tuple[float, float, float, float]]:
    """Return the rectangles of a marker of that ``side``, from a picture with one pixel for each cell."""
    cell = side / len(picture)
    return [(left + int(col) * cell, top + int(row) * cell, cell, cell) for row, col in zip(*(picture == 0).nonzero())]


class MarkerTarget(Target):
    """A target whose markers say which part of it is in view."""

    @property
    def has_unique_numbering(self) -> bool:
        return True


def _marker_corners(cols: int, rows: int, spacing: float, side: float) -> Tensor:
    corners = torch.tensor([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=torch.float64)
    return (_grid(cols, rows)[:, None] * spacing + corners * side).flatten(0, 1)


@dataclass(frozen=True)
class Charuco(MarkerTarget):
    """A chessboard with ArUco markers, which may be partly out of view. Its points are the inner corners.

    Args:
        cols: The number of squares in a row.
        rows: The number of squares in a column.
        spacing: The side of a square. Its unit becomes that of all poses.
        marker: The side of a marker, in the same unit. By default it is three quarters of ``spacing``.
        dictionary: An OpenCV dictionary's name.
        legacy: The layout of OpenCV before 4.6, which differs if ``rows`` is even. By default
            detection tries both, and printing uses the current one.
        first_marker: The number of its first marker. By default detection works it out, and printing starts at 0.
    """

    marker: float | None = None
    dictionary: str = "DICT_4X4_1000"
    legacy: bool | None = None
    first_marker: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.first_marker is not None:
            whole_number("first_marker", self.first_marker, 0, 10_000)
        if self.marker is not None and positive_number("marker", self.marker) >= self.spacing:
            raise CalibrationError(f"A marker of {self.marker} does not fit in a square of {self.spacing}.")

    @property
    def points(self) -> Tensor:
        return (_grid(self.cols - 1, self.rows - 1) + torch.tensor([1, 1, 0])) * self.spacing

    @property
    def marker_side(self) -> float:
        """The side of a marker: ``marker``, or its default."""
        return self.marker or 0.75 * self.spacing

    def opencv_board(self, legacy: bool) -> Any:
        """Return this target as a ``cv2.aruco.CharucoBoard``.

        Args:
            legacy: Use the layout of OpenCV before 4.6.
        """
        import cv2

        numbers = np.arange(self.cols * self.rows // 2, dtype=np.int32) + (self.first_marker or 0)
        dictionary = opencv_dictionary(self.dictionary, int(numbers[-1]) + 1)
        board = cv2.aruco.CharucoBoard((self.cols, self.rows), self.spacing, self.marker_side, dictionary, numbers)
        board.setLegacyPattern(legacy)
        return board

    def artwork(self) -> Artwork:
        board = self.opencv_board(bool(self.legacy))
        art = _squares(self.cols, self.rows, self.spacing, 0.0, int(bool(self.legacy) and self.rows % 2 == 0))
        dictionary = board.getDictionary()
        cells = dictionary.markerSize + 2
        for number, corners in zip(board.getIds().ravel(), board.getObjPoints()):
            left, top = (float(value) for value in corners.reshape(-1, 3)[0, :2])
            picture = dictionary.generateImageMarker(int(number), cells)
            art.rectangles.extend(_black_cells(picture, left, top, board.getMarkerLength()))
        return art


@dataclass(frozen=True)
class AprilGrid(MarkerTarget):
    """Kalibr's grid of 36h11 tags, which may be partly out of view.

    Seen from the front, tag 0 is at the bottom left and y is up. Point ``4 * id + n`` is corner n of a tag,
    anticlockwise from its bottom left.

    Args:
        cols: The number of tags in a row.
        rows: The number of rows.
        tag: The side of a tag. Its unit becomes that of all poses.
        gap: The space between tags, as a share of ``tag``.
    """

    cols: int = 6
    rows: int = 6
    spacing: float = field(init=False, repr=False)
    tag: float = 0.088
    gap: float = 0.3

    y_up: ClassVar[bool] = True
    # A tag is this many cells wide, of which this many on each side are its black border.
    CELLS: ClassVar[int] = 10
    BORDER: ClassVar[int] = 2
    TAGS: ClassVar[int] = 587
    DICTIONARY: ClassVar[str] = "DICT_APRILTAG_36h11"

    def __post_init__(self) -> None:
        object.__setattr__(self, "spacing", positive_number("tag", self.tag) * (1 + positive_number("gap", self.gap)))
        super().__post_init__()
        if self.gap > 1:
            raise CalibrationError(f"gap is a share of the tag's side, such as 0.3, not {self.gap}.")
        if self.cols * self.rows > self.TAGS:
            raise CalibrationError(f"There are only {self.TAGS} tags, too few for {self.cols} x {self.rows}.")

    @property
    def points(self) -> Tensor:
        return _marker_corners(self.cols, self.rows, self.spacing, self.tag)

    def artwork(self) -> Artwork:
        step = self.spacing
        gap = self.gap * self.tag
        black = [(c * step - gap, r * step - gap, gap, gap) for r in range(self.rows + 1) for c in range(self.cols + 1)]
        dictionary = opencv_dictionary(self.DICTIONARY)
        for number, (x, y, _) in enumerate(self.points[::4].tolist()):
            # OpenCV draws these tags upside down. With y up, only their columns are left to reverse.
            picture = dictionary.generateImageMarker(number, self.CELLS, borderBits=self.BORDER)[:, ::-1]
            black += _black_cells(picture, x, y, self.tag)
        return Artwork(black, [], (-2 * gap, -2 * gap, self.cols * step + 3 * gap, self.rows * step + 3 * gap))


@dataclass(frozen=True)
class ArucoGrid(MarkerTarget):
    """OpenCV's ``GridBoard`` of ArUco markers, which may be partly out of view.

    The markers are numbered row by row from the top left. Point ``4 * m + n`` is corner n of the m-th marker, clockwise
    from its top left.

    Args:
        cols: The number of markers in a row.
        rows: The number of rows.
        marker: The side of a marker. Its unit becomes that of all poses.
        gap: The space between markers, as a share of ``marker``. By default detection measures it, and printing uses
            0.2.
        dictionary: An OpenCV dictionary's name.
        first_marker: The number of its first marker. By default detection works it out, and printing starts at 0.
    """

    spacing: float = field(init=False, repr=False)
    marker: float = 1.0
    gap: float | None = None
    dictionary: str = "DICT_4X4_1000"
    first_marker: int | None = None

    def __post_init__(self) -> None:
        spacing = positive_number("marker", self.marker) * (1 + positive_number("gap", self.gap_share))
        object.__setattr__(self, "spacing", spacing)
        super().__post_init__()
        if self.gap_share > 2:
            raise CalibrationError(f"gap is a share of the marker's side, such as 0.2, not {self.gap}.")
        if self.first_marker is not None:
            whole_number("first_marker", self.first_marker, 0, 10_000)

    @property
    def gap_share(self) -> float:
        """The space between markers as a share of their side: ``gap``, or its default."""
        return 0.2 if self.gap is None else self.gap

    @property
    def points(self) -> Tensor:
        return _marker_corners(self.cols, self.rows, self.spacing, self.marker)

    def artwork(self) -> Artwork:
        first = self.first_marker or 0
        dictionary = opencv_dictionary(self.dictionary, first + self.cols * self.rows)
        black = []
        for number, (x, y, _) in enumerate(self.points[::4].tolist(), first):
            black += _black_cells(dictionary.generateImageMarker(number, dictionary.markerSize + 2), x, y, self.marker)
        (width, height, _) = self.points.amax(0).tolist()
        margin = self.spacing / 2
        return Artwork(black, [], (-margin, -margin, width + 2 * margin, height + 2 * margin))
