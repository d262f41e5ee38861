"""The entrance pupil: a centre of projection that moves along the optical axis, as in real wide-angle lenses."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.coefficients import Coefficients
from torchlens.numerics import modes
from torchlens.numerics.points import as_input, as_tensor

# Each squares the error, which starts at about the shift over the distance.
NEWTON_STEPS = 3


class Shift(NamedTuple):
    """The position of the entrance pupil for some points, with the intermediate values that its derivatives need."""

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

    current = at(torch.zeros_like(z))
    for _ in range(NEWTON_STEPS):
        gap = current.angle2 * (e1 + e2 * current.angle2) - current.amount
        current = at(current.amount + gap / (1 - current.rate * radius))
    return current


class Pupil(Coefficients):
    """An entrance pupil that moves along the axis.

    For a ray at the angle t, the centre of projection is e1 t^2 + e2 t^4 ahead. ``camera.project(pupil(points))`` gives
    the pixels of near points. For far ones the pupil makes no difference.

    Args:
        coefficients: (e1, e2), or just e1, in the target's unit.

    Raises:
        CalibrationError: If there are more than two coefficients.
    """

    names = ("pupil_e1", "pupil_e2")

    def __init__(self, coefficients: Any = (0.0, 0.0)) -> None:
        values = as_tensor(coefficients, torch.float64).reshape(-1)
        if len(values) not in (1, 2):
            raise CalibrationError(f"A pupil is e1, or (e1, e2), not {coefficients!r}.")
        super().__init__(torch.nn.functional.pad(values, (0, 2 - len(values))))

    def forward(self, points: Tensor) -> Tensor:
        """Return each point relative to the entrance pupil for its ray.

        Args:
            points: ``(..., 3)`` in camera coordinates, in the target's unit.
        """
        points = as_input("pupil", self.coefficients, points)
        dtype = modes.working_dtype(points, self.coefficients)
        is_finite = points.isfinite().all(-1, keepdim=True)
        x, y, z = torch.where(is_finite, points, 1.0).to(dtype).unbind(-1)
        moved = torch.stack([x, y, z - shift(x, y, z, *self.coefficients.to(dtype)).amount], -1)
        return torch.where(is_finite, moved, torch.nan)

    def along(self, rays: Tensor) -> Tensor:
        """Return the entrance pupil's position ``(...)`` along the optical axis, in the target's unit.

        Args:
            rays: ``(..., 3)`` in camera coordinates, of any length.
        """
        angle2 = torch.atan2(rays[..., :2].norm(dim=-1), rays[..., 2]).square()
        e1, e2 = self.coefficients.to(rays.dtype)
        return angle2 * (e1 + e2 * angle2)
