"""Ma, Chen and Moore (2004): rational radial models whose inverse is a cubic's root."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.distortion import Mirror, Pair
from torchlens.models.family import Family, radial_linear
from torchlens.numerics import modes
from torchlens.numerics.branch import Linear
from torchlens.numerics.newton import Start
from torchlens.numerics.polynomials import horner, horner_slope, largest_cubic_root, safe_sqrt

GENERAL = ("a1", "a2", "b1", "b2", "b3")
# The roles of k1, k2, ... in the paper's models. Its fourth is Brown's, with two radial terms.
MODELS = {
    "ma1": ("a1",),
    "ma2": ("a2",),
    "ma3": ("a1", "a2"),
    "ma5": ("b1",),
    "ma6": ("b2",),
    "ma7": ("a1", "b2"),
    "ma8": ("b1", "b2"),
    "ma9": ("a1", "b1", "b2"),
    "ma10": ("a2", "b1", "b2"),
}
# Stands in for r = 0 in f'(r) / r, which is then multiplied by zero.
_TINY = 1e-18
_AS_BROWN = {"a2": "n1", "b2": "d1"}


class Rational(Family):
    """r_d = r f(r), with f = (1 + a1 r + a2 r^2) / (1 + b1 r + b2 r^2 + b3 r^3).

    ``terms`` maps each coefficient's name to its role; the default is all five, named as above.
    """

    scan_directions = 1

    def __init__(self, coefficients: Any = None, *, terms: Mapping[str, str] | None = None) -> None:
        terms = dict(terms or {role: role for role in GENERAL})
        roles = tuple(terms.values())
        if len(set(roles)) < len(roles) or not set(roles) <= set(GENERAL):
            raise CalibrationError(f"Terms need distinct roles among {', '.join(GENERAL)}: {roles}.")
        super().__init__(coefficients, list(terms))
        self.roles = roles

    def options(self) -> dict[str, Any]:
        # Pairs, because the order of a JSON object's keys does not survive other programs.
        return {"terms": [list(pair) for pair in zip(self.names, self.roles)]}

    def brown_terms(self) -> dict[str, float] | None:
        used = {role: value for role, value in zip(self.roles, self.coefficients.tolist()) if value}
        return {_AS_BROWN[role]: value for role, value in used.items()} if set(used) <= set(_AS_BROWN) else None

    def formula(self) -> object:
        return tuple(_AS_BROWN.get(role, role) for role in self.roles)

    def flipped_terms(self, axis: int) -> Mirror:
        return [(index, 1.0) for index in range(len(self.names))]

    def transposed_terms(self) -> Mirror:
        return self.flipped_terms(0)

    def _all(self, k: Tensor) -> list[Tensor]:
        given = dict(zip(self.roles, k.unbind(0)))
        zero = k.new_zeros(())
        return [given.get(role, zero) for role in GENERAL]

    def _polynomials(self, k: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The numerator and the denominator, each up to its last term that exists."""
        values = self._all(k)
        one = k.new_ones(())
        above, below = (max([int(role[1]) for role in self.roles if role[0] == kind] + [1]) for kind in "ab")
        return [one, *values[:above]], [one, *values[2 : 2 + below]]

    def denominator(self, x: Tensor, y: Tensor, k: Tensor) -> Tensor | None:
        if not any(role[0] == "b" for role in self.roles):
            return None
        return horner(self._polynomials(k)[1], _radius(x, y))

    def evaluate(self, x: Tensor, y: Tensor, k: Tensor) -> Pair:
        a1, a2, b1, b2, b3 = self._all(k)
        # Even powers come from r^2 itself, which keeps their second derivatives at the centre.
        t = torch.addcmul(x * x, y, y)
        r = _radius(x, y)
        f = (1 + a1 * r + a2 * t) / (1 + b1 * r + (b2 + b3 * r) * t)
        return x * f, y * f

    def linearize(self, x: Tensor, y: Tensor, k: Tensor) -> Linear:
        (above, below) = self._polynomials(k)
        r = _radius(x, y)
        divisor = horner(below, r)
        f = horner(above, r) / divisor
        slope = torch.addcmul(horner_slope(above, r), f, horner_slope(below, r), value=-1) / divisor
        return radial_linear(x, y, f, slope / r.clamp(min=_TINY))

    def sensitivities(self, x: Tensor, y: Tensor, k: Tensor) -> list[Tensor]:
        (above, below) = self._polynomials(k)
        r = _radius(x, y)
        divisor = horner(below, r)
        weight = {"a": 1 / divisor, "b": -horner(above, r) / (divisor * divisor)}
        rates = [weight[role[0]] * r ** int(role[1]) for role in self.roles]
        return [axis * rate for rate in rates for axis in (x, y)]

    def closed_inverse(self, k: Tensor) -> Start:
        """The paper's cubic in r loses its leading terms for most models, and for all at k = 0.

        In w = r_d / r it is monic whatever the coefficients, and the smallest non-negative r is its
        largest root, which is 1 at k = 0 and at r_d = 0.
        """
        a1, a2, b1, b2, b3 = self._all(k)
        cubic = "a2" in self.roles or "b3" in self.roles

        def solve(u: Tensor, v: Tensor) -> Pair:
            rd = torch.addcmul(u * u, v, v).sqrt()
            a = rd * b1 - 1
            b = (rd * b2 - a1) * rd
            w = largest_cubic_root(a, b, (rd * b3 - a2) * rd * rd) if cubic else ((a * a - 4 * b).sqrt() - a) / 2
            return u / w, v / w

        return solve


def _radius(x: Tensor, y: Tensor) -> Tensor:
    square = torch.addcmul(x * x, y, y)
    return square.sqrt_() if modes.may_overwrite() else safe_sqrt(square)
