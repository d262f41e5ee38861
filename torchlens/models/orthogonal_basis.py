"""Múgica's polynomials: as printed, and derived for any aspect and order.

p_k = s P(t) and q_k = s^2 Q(t), where t is s in the complete basis and s^2 in the odd one.
"""

import functools
import math
from typing import Any, Literal

import numpy as np

from torchlens.errors import CalibrationError

Basis = Literal["complete", "odd"]
# Highest power first.
PRINTED: dict[tuple[str, str], tuple[tuple[float, ...], ...]] = {
    ("complete", "p"): (
        (1,), (3, -2), (9, -11.4, 3.4), (29.2, -53.1, 30.1, -5.2), (95.8, -225.4, 187.1, -63.9, 7.4),
        (320.3, -922.1, 1004.9, -511.4, 119.2, -9.9),
    ),
    ("complete", "q"): (
        (1,), (4, -3), (14.5, -20.3, 6.8), (53.5, -107.8, 69.5, -14.2), (197.5, -511.4, 476.9, -188.2, 26.2),
    ),
    ("odd", "p"): (
        (1,), (2, -1), (4.8, -4.7, 0.9), (12.8, -19.1, 8.2, -0.9), (38.4, -76.2, 50.5, -12.6, 0.9),
        (119.5, -296.7, 268, -106.5, 17.6, -0.9),
    ),
    ("odd", "q"): (
        (1,), (2.5, -1.5), (6.4, -7.2, 1.8), (19.1, -31.6, 15.7, -2.2), (60.4, -131, 97.8, -28.9, 2.7),
    ),
}  # fmt: skip

Recurrence = tuple[tuple[float, float, float], ...]


def rectangle_quadrature(aspect: float, count: int = 48) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radii, angles and weights that average over one quadrant of a rectangle with half diagonal 1.

    The rule is polar, so odd powers of the radius are integrated as exactly as even ones.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    nodes, weights = (nodes + 1) / 2, weights / 2
    corner = math.atan2(1, aspect)
    lower = corner * nodes
    upper = corner + (math.pi / 2 - corner) * nodes
    edge = np.concatenate([math.cos(corner) / np.cos(lower), math.sin(corner) / np.sin(upper)])
    sweep = np.concatenate([corner * weights, (math.pi / 2 - corner) * weights])
    area = np.outer(sweep * edge**2, nodes * weights).ravel()
    return np.outer(edge, nodes).ravel(), np.repeat(np.concatenate([lower, upper]), count), area / area.sum()


@functools.lru_cache(maxsize=64)
def recurrence(basis: Basis, family: str, count: int, aspect: float) -> Recurrence:
    """(a, b, c) with P_next = (a t + b) P + c P_previous, orthogonal over the image and 1 at t = 1.

    This is Stieltjes' procedure. Unlike powers of t, the recurrence is stable at any order.
    """
    s, _, weights = rectangle_quadrature(aspect, 48 + 2 * count)
    t = s if basis == "complete" else s * s
    weights = weights * s ** (2 if family == "p" else 4)
    previous = np.zeros_like(t)
    current = np.ones_like(t)
    steps = []
    for n in range(count - 1):
        centre = (weights * t * current**2).sum() / (weights * current**2).sum()
        back = (weights * t * current * previous).sum() / (weights * previous**2).sum() if n else 0.0
        a = 1 / (1 - centre - back)
        steps.append((float(a), float(-a * centre), float(-a * back)))
        previous, current = current, a * ((t - centre) * current - back * previous)
    return tuple(steps)


def run_recurrence(steps: Recurrence, t: Any, slopes: bool) -> list[tuple[Any, Any]]:
    """Each polynomial at ``t``, with its derivative if asked."""
    rows: list[tuple[Any, Any]] = [(0.0, 0.0), (1.0, 0.0)]
    for a, b, c in steps:
        (before, before_slope), (value, slope) = rows[-2:]
        factor = a * t + b
        rows.append((factor * value + c * before, factor * slope + a * value + c * before_slope if slopes else 0.0))
    return rows[1:]


def run_printed(rows: tuple[tuple[float, ...], ...], t: Any, slopes: bool) -> list[tuple[Any, Any]]:
    results = []
    for row in rows:
        value = row[0]
        slope = 0.0
        for c in row[1:]:
            value, slope = value * t + c, slope * t + value if slopes else 0.0
        results.append((value, slope))
    return results


def printed(basis: Basis, family: str, count: int) -> tuple[tuple[float, ...], ...]:
    table = PRINTED[basis, family]
    if count > len(table):
        raise CalibrationError(f"The printed basis ends at {family}{len(table)}. Use printed=False for more.")
    return table[:count]


def derived_polynomials(basis: Basis, family: str, count: int, aspect: float) -> list[list[float]]:
    """Return the coefficients of the first polynomials of a family, highest power first, as in the paper's tables.

    Args:
        basis: ``"complete"`` or ``"odd"``.
        family: ``"p"`` or ``"q"``.
        count: The number of polynomials.
        aspect: The aspect ratio of the image's rectangle.
    """
    rows = run_recurrence(recurrence(basis, family, count, aspect), np.polynomial.Polynomial([0, 1]), False)
    return [[1.0]] + [value.coef[::-1].tolist() for value, _ in rows[1:]]
