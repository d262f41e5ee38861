"""Walking the chain of stages for one batch of views: forwards for the errors, and back for their derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.solver.stage import Batch, Bumps, Stage, Values, Wanted

POSE = 6


class Jacobian(NamedTuple):
    """The weighted [J r]. Its dense columns are the view's pose, the dense values that move, and r."""

    dense: Tensor  # (C, 2, M, N)
    bumps: list[Bumps]
    local: Bumps | None
    cost: Tensor  # (M,): not finite if a point has no pixel


def residuals(stages: Sequence[Stage], batch: Batch, values: Sequence[Values]) -> Tensor:
    """Projected minus observed pixels ``(M, N, 2)``: the plain, differentiable twin of :func:`jacobian`."""
    points = batch.points
    for stage, own in zip(stages, values):
        points = stage.forward(points, own)
    errors = (points.transpose(0, 1) - batch.pixels).permute(1, 2, 0)
    return errors if batch.weight is None else torch.where(batch.weight[..., None] > 0, errors, 0.0)


def jacobian(
    stages: Sequence[Stage], batch: Batch, values: Sequence[Values], wanted: Sequence[Wanted], loss_scale: float | None
) -> Jacobian:
    points, passes = batch.points, []
    for stage, own, needs in zip(stages, values, wanted):
        passes.append(stage.linearize(points, own, needs))
        points = passes[-1].output
    dense = points.new_empty(POSE + sum(len(needs.dense) for needs in wanted) + 1, *batch.pixels.shape)
    errors = torch.sub(points.transpose(0, 1), batch.pixels, out=dense[-1])

    by_output, bumps, start = None, [], POSE
    for stage, needs, linearized in reversed(list(zip(stages, wanted, passes))):
        out = dense[:POSE] if stage.per_view else dense[start : start + len(needs.dense)]
        start += len(needs.dense)
        by_output, own_bumps = linearized.backward(by_output, out)
        if own_bumps is not None:
            bumps.append(own_bumps)
        if not needs.by_input:
            break

    costs, weight = _loss(errors, batch.weight, loss_scale)
    for linearized in passes:
        if linearized.valid is not None:
            costs.div_(linearized.valid)
    if weight is not None:
        dense.mul_(weight)
        bumps = [each._replace(height=each.height * weight[..., None]) for each in bumps]
    local = bumps.pop() if wanted[0].local else None
    return Jacobian(dense, bumps, local, costs.sum(1))


def _loss(errors: Tensor, weight: Tensor | None, scale: float | None) -> tuple[Tensor, Tensor | None]:
    """Each point's cost, and the weight of its row. With a ``scale``, the loss is Cauchy's."""
    u, v = errors
    squared = torch.addcmul(u * u, v, v)
    if weight is not None:
        squared.mul_(weight).mul_(weight)
    if scale is None:
        return squared, weight
    relative = squared / scale**2
    softening = relative.add(1).rsqrt_()
    return relative.log1p_().mul_(scale**2), softening if weight is None else weight * softening
