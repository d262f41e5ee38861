"""Projections by angle: equidistant, and the field-of-view model."""

import math

import torch
from torch import Tensor

from torchlens.models.projections import Projection, Slopes
from torchlens.numerics import portable

# Below this squared tangent, four terms of a series are exact in float64, and have the derivatives
# that the closed form loses to cancellation.
_SERIES_BELOW = 1e-4


def _angle_over_radius(rho2: Tensor, z: Tensor) -> Tensor:
    """atan2(rho, z) / rho, smooth across the axis."""
    near = (rho2 < _SERIES_BELOW * z * z) & (z > 0)
    depth = torch.where(near, z, 1.0)
    t = torch.where(near, rho2, 0.0) / (depth * depth)
    rho = torch.where(near, 1.0, rho2).sqrt()
    return torch.where(near, (1 - t * (1 / 3 - t * (1 / 5 - t / 7))) / depth, portable.atan2(rho, z) / rho)


def _angle_slopes(rho2: Tensor, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The radial and axial slopes of ``_angle_over_radius``."""
    axial = -1 / torch.addcmul(rho2, z, z)
    on_axis = rho2 < 1e-8 * z * z
    return torch.where(on_axis, (2 / 3) * axial * scale, -torch.addcmul(scale, z, axial) / rho2), axial


def _sinc_cos(angle2: Tensor) -> tuple[Tensor, Tensor]:
    """sin(a) / a and cos(a) from a^2, smooth at zero."""
    near = angle2 < _SERIES_BELOW
    angle = torch.where(near, 1.0, angle2).sqrt()
    return (
        torch.where(near, 1 - angle2 / 6 * (1 - angle2 / 20 * (1 - angle2 / 42)), angle.sin() / angle),
        torch.where(near, 1 - angle2 / 2 * (1 - angle2 / 12 * (1 - angle2 / 30)), angle.cos()),
    )


class Equidistant(Projection):
    """The equidistant projection: r = theta, all the way to 180 degrees off the axis."""

    kind = "equidistant"

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return _angle_over_radius(rho2, z)

    def slopes(self, rho2: Tensor, z: Tensor, scale: Tensor, k: Tensor) -> Slopes:
        return Slopes(*_angle_slopes(rho2, z, scale), [])

    def sees(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return (rho2 > 0) | (z > 0)

    def lift(self, r2: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        return _sinc_cos(r2)

    def reaches(self, r2: Tensor, k: Tensor) -> Tensor:
        return r2 < math.pi**2


class FieldOfView(Equidistant):
    """Devernay and Faugeras's projection: r = atan(2 tan(theta) tan(omega / 2)) / omega."""

    kind = "fov"
    defaults = (("omega", 0.9),)
    ranges = ((1e-3, 3.0),)

    @staticmethod
    def _stretch(omega: Tensor) -> tuple[Tensor, Tensor]:
        """2 tan(omega / 2), and that over omega, which is 1 at omega = 0."""
        sinc, cos = _sinc_cos(omega * omega / 4)
        return omega * sinc / cos, sinc / cos

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        stretch, ratio = self._stretch(k[0])
        return ratio * _angle_over_radius(stretch * stretch * rho2, z)

    def slopes(self, rho2: Tensor, z: Tensor, scale: Tensor, k: Tensor) -> Slopes:
        stretch, ratio = self._stretch(k[0])
        radial, axial = _angle_slopes(stretch * stretch * rho2, z, scale / ratio)
        by_omega = (-(1 + stretch * stretch / 4) * z * axial - scale) / torch.where(k[0] == 0, 1.0, k[0])
        return Slopes(radial * (ratio * stretch * stretch), axial * ratio, [by_omega])

    def sees(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        return ((rho2 * k[0] != 0) | (z > 0)) & (k[0].abs() < math.pi)

    def lift(self, r2: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        sinc, cos = _sinc_cos(r2 * k[0] * k[0])
        across = sinc / self._stretch(k[0])[1]
        inverse_length = (across * across * r2 + cos * cos).rsqrt()
        return across * inverse_length, cos * inverse_length

    def reaches(self, r2: Tensor, k: Tensor) -> Tensor:
        return r2 * k[0] * k[0] < math.pi**2
