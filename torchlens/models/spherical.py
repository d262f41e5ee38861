"""Projections through a sphere, with Kalibr's coefficients: unified, extended unified and double sphere."""

import math

import torch
from torch import Tensor

from torchlens.models.projections import Projection, Rays, Slopes
from torchlens.numerics.polynomials import safe_sqrt

# Kalibr's ranges are open at 1.
UNDER_ONE = 1 - 1e-6


class Unified(Projection):
    """Mei and Rives: (x, y) = (X, Y) / (Z + xi |P|). The focal length on the axis is fx / (1 + xi)."""

    kind = "unified"
    defaults = (("xi", 1.0),)
    ranges = ((0.0, math.inf),)

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return 1 / torch.addcmul(z, k[0], torch.addcmul(rho2, z, z).sqrt())

    def slopes(self, rho2: Tensor, z: Tensor, scale: Tensor, k: Tensor) -> Slopes:
        length = torch.addcmul(rho2, z, z).sqrt()
        rate = -(scale * scale)
        radial = rate * k[0] / length
        return Slopes(radial, torch.addcmul(rate, radial, z), [rate * length])

    def sees(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        length = torch.addcmul(rho2, z, z).sqrt()
        return torch.minimum(z + k[0] * length, length + k[0] * z) > 0

    def lift(self, r2: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        xi = k[0]
        across = (xi + safe_sqrt(1 + (1 - xi * xi) * r2)) / (1 + r2)
        return across, across - xi

    def reaches(self, r2: Tensor, k: Tensor) -> Tensor:
        return (k[0] * k[0] - 1) * r2 < 1


def _mixed_sees(length: Tensor, z: Tensor, alpha: Tensor) -> Tensor:
    """Where 1 / (alpha length + (1 - alpha) z) is positive and has not folded."""
    return torch.minimum(torch.lerp(z, length, alpha), torch.lerp(length, z, alpha)) > 0


def _mixed_depth(r2: Tensor, alpha: Tensor) -> Tensor:
    """The z that solves alpha sqrt(r2 + z^2) + (1 - alpha) z = 1."""
    slant = 2 * alpha - 1
    root = alpha * safe_sqrt(1 - slant * r2)
    middling = slant.abs() < 0.5
    # Two forms of one root. The first is 0 / 0 at some radius unless alpha is in (0, 1), and the second at alpha = 0.5.
    above = torch.where(middling, 1 - alpha * alpha * r2, root + alpha - 1)
    return above / torch.where(middling, root + 1 - alpha, slant)


class ExtendedUnified(Projection):
    """Khomutenko et al.: (x, y) = (X, Y) / (alpha sqrt(beta (X^2 + Y^2) + Z^2) + (1 - alpha) Z)."""

    kind = "eucm"
    defaults = (("alpha", 0.5), ("beta", 1.0))
    ranges = ((0.0, UNDER_ONE), (1e-3, math.inf))

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return 1 / torch.lerp(z, torch.addcmul(z * z, k[1], rho2).sqrt(), k[0])

    def slopes(self, rho2: Tensor, z: Tensor, scale: Tensor, k: Tensor) -> Slopes:
        alpha, beta = k
        length = torch.addcmul(z * z, beta, rho2).sqrt()
        rate = -(scale * scale)
        shared = rate * alpha / length
        return Slopes(shared * beta, shared * z + rate * (1 - alpha), [rate * (length - z), shared * rho2 / 2])

    def sees(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return _mixed_sees(torch.addcmul(z * z, k[1], rho2).sqrt(), z, k[0]) & (k[1] > 0)

    def lift(self, r2: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        depth = _mixed_depth(k[1] * r2, k[0])
        inverse_length = torch.addcmul(r2, depth, depth).rsqrt()
        return inverse_length, depth * inverse_length

    def reaches(self, r2: Tensor, k: Tensor) -> Tensor:
        alpha, beta = k
        return ((2 * alpha - 1) * beta * r2 < 1) & (beta > 0)


class DoubleSphere(Projection):
    """Usenko et al.: with w = xi |P| + Z, (x, y) = (X, Y) / (alpha |(X, Y, w)| + (1 - alpha) w)."""

    kind = "double_sphere"
    defaults = (("xi", -0.2), ("alpha", 0.55))
    other_starts = ((0.6, 0.6),)
    ranges = ((-0.99, UNDER_ONE), (0.0, UNDER_ONE))

    @staticmethod
    def _spheres(rho2: Tensor, z: Tensor, xi: Tensor) -> Rays:
        first = torch.addcmul(rho2, z, z).sqrt()
        w = torch.addcmul(z, xi, first)
        return first, w, torch.addcmul(rho2, w, w).sqrt()

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        _, w, second = self._spheres(rho2, z, k[0])
        return 1 / torch.lerp(w, second, k[1])

    def slopes(self, rho2: Tensor, z: Tensor, scale: Tensor, k: Tensor) -> Slopes:
        xi, alpha = k
        first, w, second = self._spheres(rho2, z, xi)
        rate = -(scale * scale)
        by_w = rate * (alpha * w / second + (1 - alpha))
        shared = by_w * xi / first
        return Slopes(rate * alpha / second + shared, by_w + shared * z, [by_w * first, rate * (second - w)])

    def sees(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        first, w, second = self._spheres(rho2, z, k[0])
        return _mixed_sees(second, w, k[1]) & (first + k[0] * z > 0)

    def lift(self, r2: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        xi = k[0]
        depth = _mixed_depth(r2, k[1])
        across = (depth * xi + safe_sqrt(depth * depth + (1 - xi * xi) * r2)) / (depth * depth + r2)
        return across, across * depth - xi

    def reaches(self, r2: Tensor, k: Tensor) -> Tensor:
        xi, alpha = k
        depth = _mixed_depth(r2, alpha)
        inside = (2 * alpha - 1) * r2 < 1
        return inside & ((xi.abs() < 1) | ((depth > 0) & (depth * depth > (xi * xi - 1) * r2)))
