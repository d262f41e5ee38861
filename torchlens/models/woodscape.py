"""The polynomial of the WoodScape data set, which has even powers of the angle too."""

from typing import Any

import torch
from torch import Tensor

from torchlens.models.distortion import Mirror, Pair
from torchlens.models.family import Family, radial_linear
from torchlens.numerics.branch import Linear
from torchlens.numerics.polynomials import horner, horner_slope, safe_sqrt

# Stands in for r = 0 in f'(r) / r, which is then multiplied by zero.
_TINY = 1e-18


class WoodScape(Family):
    """r_d = r + k2 r^2 + k3 r^3 + k4 r^4. WoodScape's own k1 is fx, and its other terms are these times fx."""

    scan_directions = 1

    def __init__(self, coefficients: Any = None) -> None:
        super().__init__(coefficients, ["k2", "k3", "k4"])

    def flipped_terms(self, axis: int) -> Mirror:
        return [(index, 1.0) for index in range(len(self.names))]

    def transposed_terms(self) -> Mirror:
        return self.flipped_terms(0)

    def evaluate(self, x: Tensor, y: Tensor, k: Tensor) -> Pair:
        factor = horner([x.new_ones(()), *k.unbind()], safe_sqrt(torch.addcmul(x * x, y, y)))
        return x * factor, y * factor

    def linearize(self, x: Tensor, y: Tensor, k: Tensor) -> Linear:
        r = safe_sqrt(torch.addcmul(x * x, y, y))
        terms = [x.new_ones(()), *k.unbind()]
        return radial_linear(x, y, horner(terms, r), horner_slope(terms, r) / r.clamp(min=_TINY))

    def sensitivities(self, x: Tensor, y: Tensor, k: Tensor) -> list[Tensor]:
        r = safe_sqrt(torch.addcmul(x * x, y, y))
        return [coordinate * r**power for power in (1, 2, 3) for coordinate in (x, y)]
