"""Detecting from a sample of the images which target they show: its kind, its counts and its dictionary."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from torchlens.data.targets import AprilGrid, ArucoGrid, Charuco, Chessboard, CircleGrid, Target
from torchlens.detection.finders import common, dot_lattice, dots, lattice, marker_layout, markers, patches
from torchlens.detection.finders.dot_lattice import DotLattice
from torchlens.detection.finders.marker_layout import Neighbours
from torchlens.detection.image_source import ImageSource
from torchlens.detection.images import to_bytes
from torchlens.errors import counted

# One of each family: the smaller dictionaries are the first markers of these.
DICTIONARIES = (
    "DICT_4X4_1000",
    "DICT_5X5_1000",
    "DICT_6X6_1000",
    "DICT_7X7_1000",
    "DICT_ARUCO_ORIGINAL",
    "DICT_APRILTAG_36h11",
    "DICT_APRILTAG_25h9",
    "DICT_APRILTAG_16h5",
    "DICT_APRILTAG_36h10",
    "DICT_ARUCO_MIP_36h12",
)
_DOT_KINDS = CircleGrid(2, 2), CircleGrid(2, 2, asymmetric=True), CircleGrid(2, 2, hexagonal=True)
T = TypeVar("T")


@dataclass(frozen=True)
class IdentificationOptions:
    """How many images are looked at.

    Attributes:
        few_images: If so many images, spread over the set, all show the same whole board, no more are looked at.
        many_images: The most images.
        min_image_size: An image whose longer side has fewer pixels is enlarged.
        max_whole_anisotropy: The most by which a whole grid of dots may seem stretched against its kind.
    """

    few_images: int = 4
    many_images: int = 16
    min_image_size: int = 400
    max_whole_anisotropy: float = 2.2


IDENTIFICATION = IdentificationOptions()


class IdentifiedTarget(NamedTuple):
    """What the images show. The target has a spacing of 1, and is None if the pattern fits no known layout."""

    target: Target | None
    description: str  # a clause, such as "found 17 markers of DICT_5X5_1000, numbered 0 to 16"
    evidence: str = ""  # such as "as counted in 4 of 4 images"
    is_mirrored: bool = False


def identify(source: ImageSource) -> IdentifiedTarget | None:
    """Return the target that the images show, if any."""
    few, many = source.sample(IDENTIFICATION.few_images), source.sample(IDENTIFICATION.many_images)
    sizes = _each(source, few, _chessboard_size, "Counting squares")
    with_board = [name for name, size in sizes.items() if size is not None]
    # A chequered poster may hang behind an AprilGrid, whose own corners alternate like a chessboard's too.
    is_likely = 2 * len(with_board) > len(sizes)
    if is_likely and _marker_board(source, with_board[:1], [(AprilGrid.DICTIONARY, True)], False) is None:
        if len(set(sizes.values())) == 1:
            return _chessboard(sizes)
        other = None
    else:
        other = _marker_board(source, few, _marker_kinds(), False)
        other = other or _marker_board(source, few[::2], _marker_kinds(), True) or _dot_grid(source)
    if other is not None and not isinstance(other.target, dots.UncountedGrid):
        return other
    sizes |= _each(source, [name for name in many if name not in sizes], _chessboard_size, "Counting squares")
    if other is not None and 4 * sum(size is not None for size in sizes.values()) < len(sizes):
        return other
    return _chessboard(sizes) or _loose_markers(source, few[len(few) // 2])


def _each(source: ImageSource, names: list[str], function: Callable[[np.ndarray], T], title: str) -> dict[str, T]:
    return source.map(lambda _, grey: function(to_bytes(grey)), names, title)[0]


def _chessboard_size(grey: np.ndarray) -> tuple[int, int] | None:
    if max(grey.shape) < IDENTIFICATION.min_image_size:  # The corners of small squares cannot be confirmed.
        grey = common.rescale(grey, 2.0)[0]
    found = next((each for each in patches.lattices(grey) if each), [])
    largest = max(found, key=lambda patch: lattice.area(patch.pixels), default=None)
    size = None if largest is None or lattice.has_markers(grey, largest) else patches.whole_size(largest)
    return size if size is not None and min(size) >= 3 else None


def _most_common(sizes: list[tuple[int, int]]) -> tuple[tuple[int, int], int]:
    """Hidden or missed points only ever make a board look smaller, so a tie goes to the larger size."""
    return max(Counter(sizes).items(), key=lambda item: (item[1], item[0][0] * item[0][1]))


def _chessboard(sizes: dict[str, tuple[int, int] | None]) -> IdentifiedTarget | None:
    if not (found := [size for size in sizes.values() if size is not None]):
        return None
    (cols, rows), count = _most_common(found)
    evidence = f"as counted in {count} of {counted(len(sizes), 'image')}"
    return IdentifiedTarget(Chessboard(cols, rows), f"found a chessboard of {cols} x {rows} inner corners", evidence)


def _marker_kinds() -> list[tuple[str, bool]]:
    """Return each dictionary, and whether its markers are drawn as Kalibr draws them."""
    return [(AprilGrid.DICTIONARY, True), *((name, False) for name in DICTIONARIES)]


def neighbours(
    source: ImageSource, names: list[str], dictionary: str, is_kalibr: bool = False, is_mirrored: bool = False
) -> Neighbours:
    """Return the neighbouring markers in those images."""

    def read(grey: np.ndarray) -> markers.Markers:
        image = np.ascontiguousarray(grey[:, ::-1]) if is_mirrored else grey
        return markers.read(common.stretch_if_dim(image), dictionary, is_kalibr=is_kalibr).one_board()

    return Neighbours.of(_each(source, names, read, "Reading markers").values())


def _marker_board(
    source: ImageSource, names: list[str], kinds: list[tuple[str, bool]], is_mirrored: bool
) -> IdentifiedTarget | None:
    """Markers can be read in a wrong dictionary, or in a mirror, but their numbers then fit no layout."""
    for dictionary, is_kalibr in kinds:
        pairs = neighbours(source, names, dictionary, is_kalibr, is_mirrored)
        if (first_guess := marker_layout.identify(pairs, dictionary, is_kalibr)) is None:
            continue
        sample = source.sample(IDENTIFICATION.many_images)
        pairs = neighbours(source, sample, dictionary, is_kalibr, is_mirrored)
        target = marker_layout.identify(pairs, dictionary, is_kalibr) or first_guess
        return IdentifiedTarget(
            target, _marker_description(target), f"as read in {counted(len(sample), 'image')}", is_mirrored
        )
    return None


def _marker_description(target: Charuco | ArucoGrid | AprilGrid) -> str:
    count = target.cols * target.rows // (2 if isinstance(target, Charuco) else 1)
    if isinstance(target, AprilGrid):
        return f"found AprilGrid tags 0 to {count - 1}, {target.cols} tags to a row"
    first = target.first_marker or 0
    return (
        f"found {count} markers of {target.dictionary}, numbered {first} to {first + count - 1}, on a board of "
        f"{target.cols} x {target.rows}"
    )


def _loose_markers(source: ImageSource, name: str) -> IdentifiedTarget | None:
    def read(grey: np.ndarray) -> list[np.ndarray]:
        return [markers.read(common.stretch_if_dim(grey), dictionary).numbers for dictionary in DICTIONARIES]

    for found in _each(source, [name], read, "Reading markers").values():
        numbers, dictionary = max(zip(found, DICTIONARIES), key=lambda each: len(each[0]))
        if len(numbers) > 3:
            return IdentifiedTarget(
                None, f"found {len(numbers)} markers of {dictionary}, but they are not numbered row by row"
            )
    return None


def _whole_grids(patch: DotLattice) -> Iterator[CircleGrid]:
    """Yield each grid that the lattice may be the whole of, that with the most similar shape first."""
    for kind in sorted(_DOT_KINDS, key=lambda kind: dots.anisotropies(patch, kind).min()):
        if (size := dots.whole_size(patch, kind, IDENTIFICATION.max_whole_anisotropy)) is not None and min(size) > 1:
            yield replace(kind, cols=size[0], rows=size[1])


def _largest_lattice(grey: np.ndarray) -> DotLattice | None:
    found: list[DotLattice] = []
    for attempt, more in enumerate(dot_lattice.lattices(grey, dots.DOTS.min_dots - 3)):
        found += more[:1]
        largest = max(found, key=lambda patch: len(patch.cells), default=None)
        if largest is not None and attempt % 2 and (largest.has_shapes or any(_whole_grids(largest))):
            break
    return max(found, key=lambda patch: len(patch.cells), default=None)


def _dot_grid(source: ImageSource) -> IdentifiedTarget | None:
    searched: dict[str, DotLattice | None] = {}
    for most in (IDENTIFICATION.few_images, IDENTIFICATION.many_images):
        names = [name for name in source.sample(most) if name not in searched]
        searched |= _each(source, names, _largest_lattice, "Counting dots")
        found = [patch for patch in searched.values() if patch is not None]
        whole = Counter(grid for patch in found if (grid := next(_whole_grids(patch), None)) is not None)
        if not found or (list(whole.values()) == [len(searched)] and all(patch.has_shapes for patch in found)):
            break
    if not found:
        return None
    largest = max(len(patch.cells) for patch in found)
    # A part of the dots can look like a smaller grid, but then it runs off the image, or differs from view to view.
    framed = {next(_whole_grids(patch), None) for patch in found if patch.in_view}
    large = [grid for grid in whole if grid.cols * grid.rows >= dots.DOTS.min_whole_share * largest]
    grids = [grid for grid in whole if (grid in framed and grid in large) or 2 * whole[grid] > len(found)]
    if grids:
        grid = max(grids, key=lambda each: (whole[each], each.cols * each.rows))
        description = f"found about {grid.cols * grid.rows} dots, in a grid of {grid.cols} x {grid.rows}"
        return IdentifiedTarget(grid, description, f"as counted in {whole[grid]} of {counted(len(searched), 'image')}")
    if largest < dots.DOTS.min_dots:
        return None
    kind = min(_DOT_KINDS[::2], key=lambda kind: np.median([dots.anisotropies(patch, kind).min() for patch in found]))
    sizes = [size for patch in found if (size := dots.smallest_grid(patch, kind)) is not None]
    if not sizes:
        return IdentifiedTarget(None, f"found about {largest} dots, but their lattice is neither square nor hexagonal")
    cols, rows = np.max(sizes, 0).tolist()
    uncounted = dots.UncountedGrid(cols + 2, rows + 2, hexagonal=kind.hexagonal)
    return IdentifiedTarget(uncounted, f"found about {largest} dots of a grid that is never wholly in view")
