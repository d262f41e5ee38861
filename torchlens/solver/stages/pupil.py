"""From camera coordinates to those of the moving pupil."""

import torch
from torch import Tensor

from torchlens.geometry.pupil import Pupil, shift
from torchlens.solver.stage import Linearized, Slopes, Stage, Values, Wanted


class PupilStage(Stage):
    name, names = "pupil", Pupil.names

    def forward(self, points: Tensor, values: Values) -> Tensor:
        x, y, z = points.unbind(1)
        return torch.stack([x, y, z - shift(x, y, z, *values.block).amount], 1)

    def linearize(self, points: Tensor, values: Values, wanted: Wanted) -> Linearized:
        x, y, z = points.unbind(1)
        amount, angle2, radius, rate = shift(x, y, z, *values.block)
        depth = z - amount

        def backward(by_output: Tensor | None, out: Tensor) -> Slopes:
            assert by_output is not None
            by_x, by_y, by_depth = by_output
            # The shift changes the ray's angle, which changes the shift.
            by_z = by_depth / (1 - rate * radius)
            for column, index in zip(out, wanted.dense):
                torch.mul(by_z, -(angle2 ** (index + 1)), out=column)
            outward = by_z * (rate * depth / radius)
            return Slopes(torch.stack([by_x - outward * x, by_y - outward * y, by_z]))

        return Linearized(torch.stack([x, y, depth], 1), backward)
