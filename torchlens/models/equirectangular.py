"""The projections of panoramas."""

import math

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.projections import Projection, Rays
from torchlens.numerics import portable
from torchlens.numerics.points import finite
from torchlens.numerics.polynomials import safe_sqrt

# In radians. The edge of a whole panorama has rays, though rounding may put it just past the seam or a pole.
_ROUNDING = 1e-5


class Equirectangular(Projection):
    """x is the longitude, right from the axis, and y the latitude, down from the horizon. Every ray is seen."""

    kind = "equirectangular"
    is_radial = False

    def flatten(self, x: Tensor, y: Tensor, z: Tensor, k: Tensor) -> Rays:
        size = torch.maximum(torch.maximum(x.abs(), y.abs()), z.abs()).detach()
        valid = (size > 0) & finite((x / size, y / size, z / size))
        size = torch.where(valid, size, 1.0)
        x, y, z = (torch.where(valid, part, ahead) / size for part, ahead in ((x, 0.0), (y, 0.0), (z, 1.0)))
        level2 = torch.addcmul(x * x, z, z)
        # At a pole any longitude will do, and none has a derivative.
        pole = level2 < torch.finfo(x.dtype).eps ** 2
        longitude = portable.atan2(torch.where(pole, 0.0, x), torch.where(pole, 1.0, z))
        return longitude, portable.atan2(y, safe_sqrt(level2)), valid

    def unflatten(self, x: Tensor, y: Tensor, valid: Tensor, k: Tensor) -> tuple[Tensor, ...]:
        valid = valid & (x.abs() < math.pi + _ROUNDING) & (y.abs() < math.pi / 2 + _ROUNDING)
        x, y = torch.where(valid, x, 0.0), torch.where(valid, y, 0.0)
        return y.cos() * x.sin(), y.sin(), y.cos() * x.cos(), valid

    def scale_on_axis(self, k: Tensor) -> Tensor:
        return k.new_ones(k.shape[1:])

    def scale(self, rho2: Tensor, z: Tensor, k: Tensor) -> Tensor:
        raise CalibrationError(
            f"The {self.kind} projection is not symmetric about its axis, so it cannot be calibrated or fitted. "
            "It projects, unprojects and warps, and tl.solve_pose takes it."
        )


class Cylindrical(Equirectangular):
    """x is the longitude, and y the height on a cylinder of radius 1. Vertical lines stay straight."""

    kind = "cylindrical"

    def flatten(self, x: Tensor, y: Tensor, z: Tensor, k: Tensor) -> Rays:
        longitude, latitude, valid = super().flatten(x, y, z, k)
        valid = valid & (latitude.abs() < math.pi / 2 - _ROUNDING)
        return torch.where(valid, longitude, 0.0), portable.tan(torch.where(valid, latitude, 0.0)), valid

    def unflatten(self, x: Tensor, y: Tensor, valid: Tensor, k: Tensor) -> tuple[Tensor, ...]:
        return super().unflatten(x, portable.atan2(y, torch.ones_like(y)), valid, k)


PANORAMAS = {each.kind: each for each in (Equirectangular, Cylindrical)}
