"""From the target's coordinates to the camera's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.solver.stage import Linearized, Slopes, Stage, Values, Wanted


@dataclass(frozen=True)
class ViewPose(Stage):
    """Each view's own rigid motion. Its six columns are a small turn, then a shift."""

    translates: bool = True  # False when the points are directions

    name = "pose"
    per_view = True

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return torch.bmm(values.rotation, points) + values.translation[..., None]

    def linearize(self, points: Tensor, values: Values, wanted: Wanted) -> Linearized:
        turned = torch.bmm(values.rotation, points)

        def backward(by_output: Tensor | None, out: Tensor) -> Slopes:
            assert by_output is not None
            (x, y, z), (by_x, by_y, by_z) = turned.unbind(1), by_output
            about_x, about_y, about_z = out[:3]
            torch.mul(by_z, y, out=about_x).addcmul_(by_y, z, value=-1)
            torch.mul(by_x, z, out=about_y).addcmul_(by_z, x, value=-1)
            torch.mul(by_y, x, out=about_z).addcmul_(by_x, y, value=-1)
            out[3:] = by_output if self.translates else 0
            return Slopes(torch.einsum("cami,mcd->dami", by_output, values.rotation) if wanted.by_input else None)

        return Linearized(turned + values.translation[..., None], backward)
