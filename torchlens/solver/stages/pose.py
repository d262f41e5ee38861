"""From the target's coordinates to the camera's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.solver.stage import JacobianRequest, Linearized, Stage, StageJacobians, Values


@dataclass(frozen=True)
class ViewPose(Stage):
    """The rigid transform of each view. Its six columns are a small rotation, then a translation."""

    translates: bool = True  # False when the points are directions

    name = "pose"
    per_view = True

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return torch.bmm(values.rotation, points) + values.translation[..., None]

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        rotated = torch.bmm(values.rotation, points)

        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            assert d_output is not None
            (x, y, z) = rotated.unbind(1)
            (d_x, d_y, d_z) = d_output
            about_x, about_y, about_z = out[:3]
            torch.mul(d_z, y, out=about_x).addcmul_(d_y, z, value=-1)
            torch.mul(d_x, z, out=about_y).addcmul_(d_z, x, value=-1)
            torch.mul(d_y, x, out=about_z).addcmul_(d_x, y, value=-1)
            out[3:] = d_output if self.translates else 0
            return StageJacobians(
                torch.einsum("cami,mcd->dami", d_output, values.rotation) if requested.d_input else None
            )

        return Linearized(rotated + values.translation[..., None], backward)
