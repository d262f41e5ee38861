"""From camera coordinates to coordinates about the moving entrance pupil."""

import torch
from torch import Tensor

from torchlens.geometry.pupil import Pupil, shift
from torchlens.solver.stage import JacobianRequest, Linearized, Stage, StageJacobians, Values


class PupilStage(Stage):
    name = "pupil"
    names = Pupil.names

    def forward(self, points: Tensor, values: Values) -> Tensor:
        x, y, z = points.unbind(1)
        return torch.stack([x, y, z - shift(x, y, z, *values.block).amount], 1)

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        x, y, z = points.unbind(1)
        amount, angle2, radius, rate = shift(x, y, z, *values.block)
        depth = z - amount

        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            assert d_output is not None
            d_x, d_y, d_depth = d_output
            # The shift changes the ray's angle, which changes the shift.
            d_z = d_depth / (1 - rate * radius)
            for column, index in zip(out, requested.dense):
                torch.mul(d_z, -(angle2 ** (index + 1)), out=column)
            outward = d_z * (rate * depth / radius)
            return StageJacobians(torch.stack([d_x - outward * x, d_y - outward * y, d_z]))

        return Linearized(torch.stack([x, y, depth], 1), backward)
