"""Finding a chessboard: whole by OpenCV's quick detector, or else pieced together from a lattice."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchlens.data.targets import Chessboard
from torchlens.detection.finders import common, lattice, placement
from torchlens.detection.finders.lattice import Lattice
from torchlens.detection.finders.sighting import Found, Sighting
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError

# The longer side of the image for the quick detector, and for the look for a larger board than the one it found.
QUICK_SIDE, RIVAL_SIDE = 800, 320
# A patch with this share of its rectangle's corners, and room around it, is a whole board.
NEARLY_FULL = 0.85
LARGE = 0.02  # of the image's area
_QUARTERS = [(left, top, left + 0.6, top + 0.6) for left in (0, 0.4) for top in (0, 0.4)]


def find(grey: np.ndarray, target: Chessboard, partial: bool) -> Found:
    if min(target.cols, target.rows) < 3:
        raise CalibrationError("A chessboard needs at least 3 x 3 inner corners to be detected.")
    quick = _quick(grey, target)
    if quick is not None and not (partial and _has_rival(grey, quick.pixels)):
        return Found(quick)

    seen, pieces = [], []
    for patches in lattices(grey):
        seen += patches
        fitting = (placement.sighting(patch, target) for patch in patches if _is_a_board(patch, target, grey.size))
        pieces += [piece for piece in fitting if piece is not None]
        if pieces:
            break
    if quick is not None:
        return Found(_likelier(quick, pieces))
    best = max((piece for piece in pieces if partial or piece.seen.all()), key=_promise, default=None)
    if best is not None and best.seen.all():
        return Found(_whole(grey, best.pixels, target) or best)
    # A board of another size counts as what is there, unless the target is there beside it.
    main = max(seen, key=lambda patch: lattice.area(patch.pixels), default=None) if best is None else best.lattice
    other = None if main is None else whole_size(main)
    if other is not None and sorted(other) == sorted((target.cols, target.rows)):
        other = None
    if best is None and other is None:
        hopeful = any(piece.seen.mean() > NEARLY_FULL for piece in pieces)
        if hopeful or not any(piece.lattice is not None and not piece.lattice.in_view for piece in pieces):
            best = _thorough(grey, target, hopeful)
    return Found(best, other)


def _is_a_board(patch: Lattice, target: Chessboard, image_area: int) -> bool:
    """Clutter is chequered over a few squares at times. A board shows its edges, or many corners, or large ones."""
    if sum(placement.board_edges(patch)) >= 2 or len(patch.cells) >= target.cols * target.rows / 2:
        return True
    return not patch.in_view and lattice.area(patch.pixels) >= LARGE * image_area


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
        for part in parts:
            for old in known:
                outline = cv2.convexHull((old.pixels / scale).astype(np.int32))
                cv2.polylines(cv2.fillConvexPoly(image, outline, 128), [outline], True, 128, 7)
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
    if first < 1 or max(grey.shape) < 700:
        yield search(min(2 * first, 2.0 if first == 1 else 1.0))


def whole_size(patch: Lattice) -> tuple[int, int] | None:
    """The inner corners of a patch that is a whole board, the larger count first."""
    if patch.in_view and len(patch.cells) >= NEARLY_FULL * patch.extent.prod():
        return int(patch.extent.max()), int(patch.extent.min())
    return None


def _promise(piece: Sighting) -> float:
    """How likely a patch is the board and not its picture or reflection, which are smaller or fainter, or a floor."""
    patch = piece.lattice
    assert patch is not None
    evidence = 4.0 if piece.seen.all() else 1 + 2 * any(placement.closed_axes(patch))
    if not piece.seen.all() and not any(patch.ends):
        evidence /= 4
    return lattice.area(patch.pixels) * patch.contrast * evidence


def _likelier(quick: Sighting, pieces: list[Sighting]) -> Sighting:
    own = [piece for piece in pieces if lattice.covers(quick.pixels, piece.pixels[piece.seen])]
    best = max(pieces, key=_promise, default=None)
    if best is None or any(best is piece for piece in own):
        return quick
    assert best.lattice is not None
    return best if own or _promise(best) > 4 * lattice.area(quick.pixels) * best.lattice.contrast else quick


def _has_rival(grey: np.ndarray, corners: np.ndarray) -> bool:
    """Whether a second chequered thing of some size is in the image."""
    image, scale = common.scaled(grey, min(1.0, RIVAL_SIDE / max(grey.shape)))
    patches = (common.full_size(spots, scale) for _, spots in lattice.seeds(image))
    return any(lattice.area(each) > lattice.area(corners) / 2 and not lattice.covers(corners, each) for each in patches)


def _quick(grey: np.ndarray, target: Chessboard) -> Sighting | None:
    image, scale = common.scaled(grey, min(1.0, QUICK_SIDE / max(grey.shape)))
    if min(image.shape) < 32:
        return None
    found, corners = cv2.findChessboardCorners(image, (target.cols, target.rows), flags=cv2.CALIB_CB_FAST_CHECK)
    return _whole(grey, common.full_size(corners, scale), target) if found else None


def _thorough(grey: np.ndarray, target: Chessboard, hopeful: bool) -> Sighting | None:
    """OpenCV's slow detectors, which find some boards that nothing else does. With little hope, they get one try."""
    shape, sector = (target.cols, target.rows), cv2.findChessboardCornersSB
    classic = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    detectors = [(sector, cv2.CALIB_CB_EXHAUSTIVE), (cv2.findChessboardCorners, classic)] if hopeful else [(sector, 0)]
    images = common.pyramid(grey) if hopeful else [common.scaled(grey, min(1.0, QUICK_SIDE / max(grey.shape)))]
    for image, scale in images:
        for detector, flags in detectors if min(image.shape) >= 32 else ():
            found, corners = detector(image, shape, flags=flags)
            if found and (whole := _whole(grey, common.full_size(corners, scale), target)) is not None:
                return whole
    return None


def _whole(grey: np.ndarray, corners: np.ndarray, target: Chessboard) -> Sighting | None:
    corners = common.refined(grey, corners, common.WINDOW_SHARE * common.nearest(corners))
    if not common.smooth(corners, target.cols):
        return None
    return Sighting(_numbered(grey, corners.reshape(target.rows, target.cols, 2)))


def _numbered(grey: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Number the corners from the same end in every view, which fitting the target's shape relies on.

    The board is seen from the front and, if its two ends differ in colour, its first square is dark.
    """
    (ax, ay), (bx, by) = grid[0, 1] - grid[0, 0], grid[1, 0] - grid[0, 0]
    grid = grid if ax * by > ay * bx else grid[:, ::-1]
    if sum(grid.shape[:2]) % 2:
        u, v = (
            np.clip((grid[:-1, :-1] + grid[1:, 1:]) / 2, 0, np.array(grey.shape[::-1]) - 1)
            .astype(int)
            .transpose(2, 0, 1)
        )
        like_first = np.indices(u.shape).sum(0) % 2 == 0
        grid = grid if grey[v, u][like_first].mean() < grey[v, u][~like_first].mean() else grid[::-1, ::-1]
    return grid.reshape(-1, 2)
