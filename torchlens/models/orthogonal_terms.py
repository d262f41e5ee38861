"""The names of Múgica's terms, and his rotating-vector form."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torchlens.errors import CalibrationError

ABSORBED = {"a1": "the focal length", "b1": "a rotation about the axis", "c1": "a tilt", "c2": "a tilt"}
SYMMETRIC_RADIAL = ("a2", "a3", "a4", "a5")
SYMMETRIC_TANGENTIAL = ("b2", "b3", "b4", "b5")
# gamma1_2 and delta1_2 are what remains of c5, c6, d5 and d6 without the affinity.
LOW_ASYMMETRIC = ("c3", "c4", "d1", "d2", "d3", "d4", "gamma1_2", "delta1_2")
HIGH_ASYMMETRIC = tuple(f"{letter}{n}" for letter in "cd" for n in range(7, 13))
STAGES = (SYMMETRIC_RADIAL, SYMMETRIC_TANGENTIAL, LOW_ASYMMETRIC, HIGH_ASYMMETRIC)

_PLAIN = re.compile(r"([abcd])([1-9]\d?)")
_ROTATING = re.compile(r"(alpha|beta|gamma|delta)([1-9]\d?)_([1-9]\d?)")
# Each rotating vector's share of (radial cos, radial sin, tangential cos, tangential sin).
_VECTORS = {"alpha": (1, 0, 0, -1), "beta": (0, 1, 1, 0), "gamma": (1, 0, 0, 1), "delta": (0, -1, 1, 0)}


class Term(NamedTuple):
    """A polynomial, a harmonic, and the shares of (radial cos, radial sin, tangential cos, tangential sin)."""

    order: int
    harmonic: int
    shares: tuple[int, ...]

    @property
    def family(self) -> str:
        return "q" if self.harmonic % 2 else "p"


def _pair_number(order: int, harmonic: int) -> int:
    """Pairs run (q1, 1), (q2, 1), (p1, 2), (q3, 1), ...: by order + harmonic, then by harmonic."""
    diagonal = order + harmonic - 1
    return diagonal * (diagonal - 1) // 2 + harmonic


def parse(name: str) -> Term:
    if match := _ROTATING.fullmatch(str(name)):
        return Term(int(match[2]), int(match[3]), _VECTORS[match[1]])
    if not (match := _PLAIN.fullmatch(str(name))):
        raise CalibrationError(f"Unknown orthogonal term {name!r}. Terms are named like a2, b3, c4, d1 or gamma1_2.")
    letter = match[1]
    number = int(match[2])
    if letter in "ab":
        return Term(number, 0, (1, 0, 0, 0) if letter == "a" else (0, 0, 1, 0))
    harmonic = (number + 1) // 2
    diagonal = 1
    while harmonic > diagonal:
        harmonic = harmonic - diagonal
        diagonal = diagonal + 1
    slot = 2 * (letter == "d") + (number + 1) % 2
    return Term(diagonal + 1 - harmonic, harmonic, tuple(int(i == slot) for i in range(4)))


def spans(terms: Iterable[Term], wanted: Term) -> bool:
    """Whether a combination of the terms equals ``wanted``."""
    rows = [list(map(float, t.shares)) for t in terms if t[:2] == wanted[:2]]
    rest = list(map(float, wanted.shares))
    while rows:
        row = rows.pop()
        pivot = max(range(4), key=lambda i: abs(row[i]))
        if row[pivot]:
            rest, *rows = ([o - other[pivot] / row[pivot] * r for o, r in zip(other, row)] for other in (rest, *rows))
    return not any(rest)


def checked(names: Iterable[str]) -> list[Term]:
    """The terms, if no freedom appears twice among them or between them and the orientation."""
    terms: list[Term] = []
    for name in names:
        term = parse(name)
        if spans(terms, term):
            raise CalibrationError(f"The term {name} repeats a freedom of the terms before it. Leave it out.")
        terms.append(term)
        for absorbed, cause in ABSORBED.items():
            if spans(terms, parse(absorbed)):
                raise CalibrationError(f"The term {name} cannot be told from {cause}. Leave it out.")
    return terms


def _quartets(coefficients: Mapping[str, Any]) -> tuple[dict[str, Any], dict[tuple[int, int], list[Any]]]:
    symmetric: dict[str, Any] = {}
    groups: dict[tuple[int, int], list[Any]] = {}
    for name, value in coefficients.items():
        order, harmonic, shares = parse(name)
        if harmonic == 0:
            symmetric[name] = value
        else:
            total = groups.get((order, harmonic), [0.0] * 4)
            groups[order, harmonic] = [t + share * value for t, share in zip(total, shares)]
    return symmetric, groups


def to_rotating_vector(coefficients: Mapping[str, Any]) -> dict[str, Any]:
    """Return the asymmetric terms as ``alpha{k}_{m}``, ``beta``, ``gamma`` and ``delta``.

    Args:
        coefficients: The terms' values by name. In the new names, k is the polynomial and m the harmonic.
    """
    result, groups = _quartets(coefficients)
    for (order, harmonic), quartet in groups.items():
        for vector, shares in _VECTORS.items():
            result[f"{vector}{order}_{harmonic}"] = sum(s * q for s, q in zip(shares, quartet)) / 2
    return result


def from_rotating_vector(coefficients: Mapping[str, Any]) -> dict[str, Any]:
    """Return the asymmetric terms as the radial ``c`` and the tangential ``d``. c1 and c2 appear only if not zero.

    Args:
        coefficients: The terms' values by name.
    """
    result, groups = _quartets(coefficients)
    for (order, harmonic), quartet in groups.items():
        even = 2 * _pair_number(order, harmonic)
        names = (f"c{even - 1}", f"c{even}", f"d{even - 1}", f"d{even}")
        result |= {name: value for name, value in zip(names, quartet) if name not in ABSORBED or value != 0}
    return result
