"""From camera coordinates to pixels through known cameras, for PnP."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.geometry.camera import Camera
from torchlens.solver.stage import JacobianRequest, Linearized, Stage, StageJacobians, Values, chain_rule


@dataclass(frozen=True)
class FixedProjection(Stage):
    """Calls ``camera.project``, so it serves panoramas and batches of mixed models, which ``CameraStage`` does not.

    Its only parameter is never free: it is the index of each trial's camera in the batch.
    """

    camera: Camera

    name = "camera"
    names = ("camera_index",)

    def _project(self, points: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        if self.camera.batch_shape in ((), (1,)):
            return self.camera.project(points)
        return self.camera.select(values.block[0, :, 0].long()).project(points)

    def forward(self, points: Tensor, values: Values) -> Tensor:
        pixels, valid = self._project(points.mT, values)
        return torch.where(valid[..., None], pixels, torch.inf).mT

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        """Differentiate by central differences, which work in every mode of autograd."""
        step = points.mT.norm(dim=-1)[..., None, None] * torch.finfo(points.dtype).eps ** (1 / 3)
        axes = torch.eye(3, dtype=points.dtype, device=points.device)
        pixels, valid = self._project(points.mT[:, :, None] + step * torch.cat([axes, -axes, axes[:1] * 0]), values)
        d_input = torch.where(valid.all(-1)[..., None, None], (pixels[:, :, :3] - pixels[:, :, 3:6]) / (2 * step), 0.0)

        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            return StageJacobians(chain_rule(d_output, d_input.permute(2, 3, 0, 1)))

        return Linearized(pixels[:, :, 6].mT, backward, valid[..., 6])
