"""The chain for straight lines. Each view is one line, and its residuals are distances in pixels from the line's image.

The rays of a straight line lie in one plane through the camera's centre. The plane's two parameters take the place of
the view's pose, and are eliminated in the same way.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from torchlens.solver.stage import Batch, JacobianRequest, Linearized, Stage, StageJacobians, Values, chain_rule
from torchlens.solver.stages.camera import CameraStage

# The columns of a pose that a plane uses.
PLANE = slice(3, 5)


class LinePlane(Stage):
    """The normal of each view's plane: its rotation times its translation, of which only x and y move."""

    name = "pose"
    per_view = True

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return (values.rotation @ values.translation[..., None]).expand_as(points)

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            assert d_output is not None
            out.zero_()
            out[PLANE] = chain_rule(d_output, values.rotation[..., :2].permute(2, 1, 0)[..., None])
            return StageJacobians(None)

        return Linearized(self.forward(points, values), backward)


class LineImage(CameraStage):
    """From a plane's normal to the nearest pixel on its image, for each observed pixel.

    That pixel slides along the image when a parameter changes, so only derivatives across the image count.
    """

    _batch: Batch

    def bound(self, batch: Batch) -> Self:
        stage = copy.copy(super().bound(batch))
        stage._batch = batch
        return stage

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return self.linearize(points, values, JacobianRequest((), (), False, False)).output

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        observed = self._batch.pixels
        vectors = values.block[..., 0].T
        camera = self.camera.with_vector(vectors[0] if len(vectors) == 1 else vectors).requires_grad_(False)
        rays, valid = camera.unproject(observed.permute(1, 2, 0))
        length = points.square().sum(1, keepdim=True).sqrt()
        normals = points / length
        in_plane = rays.mT - normals * (normals * rays.mT).sum(1, keepdim=True)

        projected = super().linearize(in_plane, values, requested)
        d_camera = observed.new_empty(len(requested.dense), *observed.shape)
        d_ray, sparse = projected.backward(None, d_camera)
        assert d_ray is not None
        assert projected.valid is not None
        tangent = torch.linalg.cross(normals, in_plane, dim=1)
        along_u, along_v = chain_rule(d_ray, tangent.transpose(0, 1)[None])[0]
        across = torch.stack([along_v, -along_u]) / torch.hypot(along_u, along_v).clamp(min=1e-100)
        distance = ((projected.output.transpose(0, 1) - observed) * across).sum(0)
        only_across = across[:, None] * across

        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            out.copy_(chain_rule(only_across, d_camera))
            d_height = chain_rule(only_across, chain_rule(d_ray, normals.transpose(0, 1)[None]))
            d_normal = -(in_plane / length).transpose(0, 1)[:, None] * d_height
            if sparse is None:
                return StageJacobians(d_normal)
            return StageJacobians(d_normal, sparse._replace(directions=chain_rule(only_across, sparse.directions)))

        return Linearized((observed + distance * across).transpose(0, 1), backward, valid & projected.valid)
