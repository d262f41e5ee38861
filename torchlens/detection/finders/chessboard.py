"""Finding a chessboard: whole by OpenCV's quick detector, or else pieced together from a lattice."""

import numpy as np

from torchlens.data.targets import Chessboard
from torchlens.detection.finders import common, lattice, placement
from torchlens.detection.finders.lattice import Lattice
from torchlens.detection.finders.patches import lattices, paint_out, speckled, whole_size
from torchlens.detection.finders.sighting import Found, Sighting
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError

# The longer side of the image for the quick detector, and for the look for a larger board than the one it found.
QUICK_SIDE, RIVAL_SIDE = 1100, 320
# In an image no larger than this, even the slow detectors are quick.
SMALL_SIDE = 256
# A patch with this share of the target's corners may be a whole board, even if it nears the image's border.
HOPEFUL = 0.8
LARGE = 0.02  # of the image's area
# What a patch's area counts for, by how much it shows of being the target.
WHOLE, EDGE_TO_EDGE, AN_EDGE, NO_EDGE = 4.0, 3.0, 1.0, 0.25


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
    if best is None and (other is None or pieces):
        best = _thorough(grey, target, _hints(grey, target, pieces, partial))
    return Found(best, other if best is None or not best.seen.all() else None)


def _is_a_board(patch: Lattice, target: Chessboard, image_area: int) -> bool:
    """Clutter is chequered over a few squares at times. A board shows its edges, or many corners, or large ones."""
    if sum(placement.board_edges(patch)) >= 2 or len(patch.cells) >= target.cols * target.rows / 2:
        return True
    return not patch.in_view and lattice.area(patch.pixels) >= LARGE * image_area


def _promise(piece: Sighting) -> float:
    """How likely a patch is the board and not its picture or reflection, which are smaller or fainter, or a floor."""
    patch = piece.lattice
    assert patch is not None
    if piece.seen.all():
        evidence = WHOLE
    elif any(placement.closed_axes(patch)):
        evidence = EDGE_TO_EDGE
    else:
        evidence = AN_EDGE if any(patch.ends) else NO_EDGE
    return lattice.area(patch.pixels) * patch.contrast * evidence


def _likelier(quick: Sighting, pieces: list[Sighting]) -> Sighting:
    own = [piece for piece in pieces if lattice.covers(quick.pixels, piece.pixels[piece.seen])]
    best = max(pieces, key=_promise, default=None)
    if best is None or any(best is piece for piece in own):
        return quick
    assert best.lattice is not None
    return best if own or _promise(best) > WHOLE * lattice.area(quick.pixels) * best.lattice.contrast else quick


def _has_rival(grey: np.ndarray, corners: np.ndarray) -> bool:
    """Whether a second chequered thing of some size is in the image."""
    image, scale = common.shrunk(grey, RIVAL_SIDE)
    paint_out(image, corners / scale)
    return any(lattice.area(spots * scale) > lattice.area(corners) / 2 for _, spots in lattice.seeds(image))


def _quick(grey: np.ndarray, target: Chessboard) -> Sighting | None:
    image, scale = common.shrunk(grey, QUICK_SIDE)
    if min(image.shape) < 32 or speckled(image):
        return None
    found, corners = cv2.findChessboardCorners(image, (target.cols, target.rows), flags=0)
    return _whole(grey, common.full_size(corners, scale), target) if found else None


def _hints(grey: np.ndarray, target: Chessboard, pieces: list[Sighting], partial: bool) -> list[np.ndarray]:
    """Pixels around which the slow detectors may yet find a whole board."""
    if max(grey.shape) <= SMALL_SIDE:
        return [np.array([(0, 0), grey.shape[::-1]], float)]
    if pieces:
        patches = (piece.lattice for piece in pieces if piece.lattice is not None)
        return [each.pixels for each in patches if each.in_view or len(each.cells) > HOPEFUL * len(target.points)]
    # Seeds that made no lattice are tiny or noisy. Where cut-off boards count, tiny ones are decoys.
    image, scale = common.shrunk(grey, common.SEARCH_SIDE)
    if speckled(image):
        return []
    seeds = [common.full_size(spots, scale) for _, spots in lattice.seeds(common.stretched(image))]
    smallest = lattice.SMALLEST_SQUARE if partial else 0
    many = (each for each in seeds if len(each) >= target.cols * target.rows / 3)
    return [each for each in many if np.median(common.nearest(each)) >= smallest]


def _thorough(grey: np.ndarray, target: Chessboard, hints: list[np.ndarray]) -> Sighting | None:
    """OpenCV's slow detectors, which find some boards that nothing else does, around pixels that are likely corners."""
    classic = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    detectors = (cv2.findChessboardCornersSB, cv2.CALIB_CB_EXHAUSTIVE), (cv2.findChessboardCorners, classic)
    for pixels in hints:
        margin = np.ptp(pixels, axis=0).max() * (1.3 - len(pixels) / (target.cols * target.rows)) + 16
        (left, top), (right, bottom) = (
            np.maximum(pixels.min(0) - margin, 0).astype(int),
            (pixels.max(0) + margin).astype(int),
        )
        for image, scale in common.pyramid(grey[top:bottom, left:right]):
            for detector, flags in detectors:
                found, corners = detector(image, (target.cols, target.rows), flags=flags)
                if found and (whole := _whole(grey, common.full_size(corners, scale) + (left, top), target)):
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
