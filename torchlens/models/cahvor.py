"""JPL's CAHVOR model, as mrcal parameterises it."""

from typing import Any

import torch
from torch import Tensor

from torchlens.models.distortion import Mirror, Pair
from torchlens.models.family import Family
from torchlens.numerics.branch import Linear


class Cahvor(Family):
    """Radial distortion about an optical axis O that is tilted from the sensor's normal by alpha and beta.

    A ray p moves to p + mu (p - (p . O) O), where mu = r0 + r1 tau + r2 tau^2 and tau is the squared
    tangent of its angle from O.
    """

    def __init__(self, coefficients: Any = None) -> None:
        super().__init__(coefficients, ["alpha", "beta", "r0", "r1", "r2"])

    def flipped_terms(self, axis: int) -> Mirror:
        return [(index, -1.0 if index == axis else 1.0) for index in range(len(self.names))]

    def evaluate(self, x: Tensor, y: Tensor, k: Tensor) -> Pair:
        return _Ray(x, y, k).result

    def linearize(self, x: Tensor, y: Tensor, k: Tensor) -> Linear:
        return _Ray(x, y, k).linear()

    def sensitivities(self, x: Tensor, y: Tensor, k: Tensor) -> list[Tensor]:
        return _Ray(x, y, k).sensitivities()

    def differentiate(self, x: Tensor, y: Tensor, k: Tensor) -> tuple[Linear, list[Tensor]]:
        ray = _Ray(x, y, k)
        return ray.linear(), ray.sensitivities()


class _Ray:
    """The formula's intermediate values, from which each derivative takes a few operations."""

    def __init__(self, x: Tensor, y: Tensor, k: Tensor) -> None:
        self.x, self.y = x, y
        self.alpha, self.beta, r0, self.r1, self.r2 = k.unbind(0)
        ox = self.alpha.sin() * self.beta.cos()
        oy = self.beta.sin()
        oz = self.alpha.cos() * self.beta.cos()
        self.axis = (ox, oy, oz)
        self.along = x * ox + y * oy + oz
        self.tau = (x * x + y * y + 1) / (self.along * self.along) - 1
        self.mu = torch.addcmul(r0, self.tau, self.r1 + self.tau * self.r2)
        self.off_axis = dx, dy, dz = x - self.along * ox, y - self.along * oy, 1 - self.along * oz
        self.depth = 1 + self.mu * dz
        self.result = (x + self.mu * dx) / self.depth, (y + self.mu * dy) / self.depth

    def _seen(self, dx: Tensor, dy: Tensor, dz: Tensor) -> Pair:
        """Return the change in the result for a change in the distorted ray."""
        return (dx - self.result[0] * dz) / self.depth, (dy - self.result[1] * dz) / self.depth

    def _rates(self) -> tuple[list[Tensor], list[Tensor]]:
        """The result's derivatives by half of |p|^2 and by p . O."""
        by_mu, by_axis = self._seen(*self.off_axis), self._seen(*self.axis)
        bend = 2 * (self.r1 + 2 * self.r2 * self.tau) / self.along
        rising = bend / self.along
        falling = -bend * (self.tau + 1)
        return [m * rising for m in by_mu], [m * falling - self.mu * o for m, o in zip(by_mu, by_axis)]

    def linear(self) -> Linear:
        by_length, by_along = self._rates()
        xx, xy, yx, yy = (
            by_length[row] * point + by_along[row] * axis
            for row in range(2)
            for point, axis in zip((self.x, self.y), self.axis)
        )
        direct = (1 + self.mu) / self.depth
        return Linear(*self.result, xx + direct, xy, yx, yy + direct)

    def sensitivities(self) -> list[Tensor]:
        (ox, oy, oz) = self.axis
        by_along = self._rates()[1]
        parts = []
        for turn in ((oz, oz * 0, -ox), (-self.alpha.sin() * oy, self.beta.cos(), -self.alpha.cos() * oy)):
            along = self.x * turn[0] + self.y * turn[1] + turn[2]
            parts += [rate * along - self.mu * self.along * seen for rate, seen in zip(by_along, self._seen(*turn))]
        by_mu = self._seen(*self.off_axis)
        return [
            *parts,
            *by_mu,
            *(part * power for power in (self.tau, self.tau * self.tau) for part in by_mu),
        ]
