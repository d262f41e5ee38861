"""A centre of projection that moves along the axis, as a real wide lens's does."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.coefficients import Coefficients
from torchlens.numerics import modes
from torchlens.numerics.points import as_tensor

# Each squares the error, which starts at about the shift over the distance.
NEWTON_STEPS = 3


class Shift(NamedTuple):
    """Where the pupil is for some points, and what its derivatives are made of."""

    amount: Tensor
    angle2: Tensor
    radius: Tensor
    rate: Tensor  # d amount / d angle, over the squared distance from the pupil


def shift(x: Tensor, y: Tensor, z: Tensor, e1: Tensor, e2: Tensor) -> Shift:
    """Solve s = e1 t^2 + e2 t^4, where t is the angle of the ray from (0, 0, s) to the point."""
    radius = (x * x + y * y + 1e-30).sqrt()

    def at(amount: Tensor) -> Shift:
        depth = z - amount
        angle = torch.atan2(radius, depth)
        angle2 = angle * angle
        rate = angle * (2 * e1 + 4 * e2 * angle2) / (radius * radius + depth * depth)
        return Shift(amount, angle2, radius, rate)

    now = at(torch.zeros_like(z))
    for _ in range(NEWTON_STEPS):
        gap = now.angle2 * (e1 + e2 * now.angle2) - now.amount
        now = at(now.amount + gap / (1 - now.rate * radius))
    return now


class Pupil(Coefficients):
    """For a ray at the angle t, the centre of projection is e1 t^2 + e2 t^4 ahead, in the target's unit.

    ``camera.project(pupil(points))`` gives the pixels of near points. For far ones the pupil makes no difference.
    """

    names = ("pupil_e1", "pupil_e2")

    def __init__(self, coefficients: Any = (0.0, 0.0)) -> None:
        values = as_tensor(coefficients, torch.float64).reshape(-1)
        if len(values) not in (1, 2):
            raise CalibrationError(f"A pupil is e1, or (e1, e2), not {coefficients!r}.")
        super().__init__(torch.nn.functional.pad(values, (0, 2 - len(values))))

    def forward(self, points: Tensor) -> Tensor:
        """Points ``(..., 3)`` in camera coordinates, as seen from where the pupil is for each."""
        points = as_tensor(points, self.coefficients.dtype, self.coefficients.device)
        dtype, sound = modes.working_dtype(points, self.coefficients), points.isfinite().all(-1, keepdim=True)
        x, y, z = torch.where(sound, points, 1.0).to(dtype).unbind(-1)
        moved = torch.stack([x, y, z - shift(x, y, z, *self.coefficients.to(dtype)).amount], -1)
        return torch.where(sound, moved, torch.nan)

    def along(self, rays: Tensor) -> Tensor:
        """How far ahead the pupil is for rays ``(..., 3)``."""
        angle2 = torch.atan2(rays[..., :2].norm(dim=-1), rays[..., 2]).square()
        e1, e2 = self.coefficients.to(rays.dtype)
        return angle2 * (e1 + e2 * angle2)
