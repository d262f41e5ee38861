"""Deciding which part of a chessboard a chequered patch can be."""

import itertools
from typing import NamedTuple

import numpy as np

from torchlens.data.targets import Target
from torchlens.detection.finders.detection import Detection
from torchlens.detection.finders.lattice import Border, Lattice, parity

# Two borders look alike if their grey levels differ by less than this share of the board's contrast.
SAME_LEVEL = 0.35
# The depths of their outer squares must also differ by less than this share of a square.
SAME_DEPTH = 0.16


class Placement(NamedTuple):
    """The target's corners are the lattice's cells from ``low`` to ``high``, after ``turns`` quarter turns."""

    low: np.ndarray
    high: np.ndarray
    turns: int

    def holds(self, cells: np.ndarray) -> np.ndarray:
        return np.all((cells >= self.low) & (cells <= self.high), axis=1)

    def on_target(self, cells: np.ndarray) -> np.ndarray:
        """Return the target's column and row of each cell."""
        corners = _rotated(np.stack([self.low, self.high]), self.turns)
        return _rotated(cells, self.turns) - corners.min(0)


def _rotated(cells: np.ndarray, turns: int) -> np.ndarray:
    for _ in range(turns):
        cells = cells[..., ::-1] * (-1, 1)
    return cells


def _alike(first: Border | None, second: Border | None) -> bool:
    if first is None or second is None:
        return False
    return abs(first.level - second.level) < SAME_LEVEL and abs(first.depth - second.depth) < SAME_DEPTH


def _is_margin(end: Border | None, margins: list[float]) -> bool:
    """Return whether what lies beyond has the grey level of the board's margin. If not, it may be an occlusion."""
    return end is not None and any(abs(end.level - level) < SAME_LEVEL for level in margins)


def closed_axes(lattice: Lattice) -> list[bool]:
    """Return along which axes the patch has two borders that look alike, and so is seen from edge to edge."""
    return [_alike(lattice.borders[axis], lattice.borders[axis + 2]) for axis in range(2)]


def board_edges(lattice: Lattice) -> list[bool]:
    """Return at which sides the patch seems to end in the board's margin."""
    closed = closed_axes(lattice)
    sure = [*closed, *closed]
    margins = [end.level for end, is_sure in zip(lattice.borders, sure) if end is not None and is_sure] or [1.0]
    return [is_sure or _is_margin(end, margins) for end, is_sure in zip(lattice.borders, sure)]


def placements(lattice: Lattice, target: Target) -> list[Placement]:
    """Return every way to place the target on the lattice. If there is none, the lattice is another board."""
    closed = closed_axes(lattice)
    # One border is weaker evidence than two that look alike, so it is ignored if nothing fits it.
    return _fitting(lattice, target, board_edges(lattice)) or _fitting(lattice, target, [*closed, *closed])


def _fitting(lattice: Lattice, target: Target, edges: list[bool]) -> list[Placement]:
    first = lattice.cells.min(0)
    last = lattice.cells.max(0)
    found = []
    for turns in range(4):
        span = np.array([target.cols, target.rows])[:: -1 if turns % 2 else 1] - 1
        choices = [
            [
                low
                for low in range(last[axis] - span[axis], first[axis] + 1)
                if (low + span[axis] == last[axis] or not edges[axis]) and (low == first[axis] or not edges[axis + 2])
            ]
            for axis in range(2)
        ]
        for low in itertools.product(*choices):
            placement = Placement(np.array(low), low + span, turns)
            # A board whose two ends differ is numbered from the end whose first square is dark.
            if (target.cols + target.rows) % 2 == 0 or _sign(lattice, placement) < 0:
                found.append(placement)
    return found


def _sign(lattice: Lattice, placement: Placement) -> int:
    return int(lattice.sign * (-1) ** placement.turns * parity(placement.on_target(np.zeros(2, int))))


def as_detection(lattice: Lattice, target: Target) -> Detection | None:
    """Return the lattice as points of the target. If it could be several parts of it, it is numbered as the first."""
    found = placements(lattice, target)
    if not found:
        return None
    chosen = found[0]
    cells = chosen.on_target(lattice.cells)
    pixels = np.full((target.cols * target.rows, 2), np.nan)
    pixels[cells @ (1, target.cols)] = lattice.pixels
    # Rotations that cover the same squares are the target's symmetries, which a whole board has too.
    known = len({(*each.low, *each.high) for each in found}) == 1
    borders = lattice.borders[-chosen.turns :] + lattice.borders[: -chosen.turns]
    return Detection(pixels, known, lattice._replace(cells=cells, sign=_sign(lattice, chosen), borders=borders))
