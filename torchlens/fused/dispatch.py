"""The one place that chooses between a fused kernel and eager mode."""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.fused import kernels
from torchlens.numerics import modes
from torchlens.numerics.jacobians import inner_gradients
from torchlens.numerics.maps import PointMap, common_rows, run_eagerly

# The kinds of device that get kernels. The tests add the CPU, on which Triton's interpreter runs them.
DEVICES = {"cuda"}


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def can_launch(tensors: Sequence[Tensor]) -> bool:
    """Return whether a kernel may read these tensors. Transforms, subclasses and dispatch modes would not see it."""
    return (
        modes.wants_kernels()
        and tensors[0].device.type in DEVICES
        and _has_triton()
        and torch._C._len_torch_dispatch_stack() == 0
        and all(type(each) in (Tensor, nn.Parameter) for each in tensors)
        and not any(map(torch._C._functorch.is_legacy_batchedtensor, tensors))
    )


def _kernels_for(point_map: PointMap, inputs: Sequence[Tensor]) -> kernels.Kernels | None:
    if not can_launch([*inputs, *point_map.tensors()]) or point_map.rows == 0 or not all(map(Tensor.numel, inputs)):
        return None
    return kernels.of(point_map, inputs)


def _in_one_dtype(point_map: PointMap, inputs: Sequence[Tensor]) -> tuple[PointMap, list[Tensor]]:
    dtype = torch.float64 if point_map.dtype == torch.float64 else modes.working_dtype(*inputs)
    if all(each.dtype == dtype for each in (*inputs, *point_map.tensors())):
        return point_map, list(inputs)
    point_map = point_map.with_tensors([each.to(dtype) for each in point_map.tensors()])
    return point_map, [each.to(dtype) for each in inputs]


def is_fused(point_map: PointMap, *inputs: Tensor) -> bool:
    """Return whether ``run`` would launch a kernel."""
    return _kernels_for(*_in_one_dtype(point_map, inputs)) is not None


def run(point_map: PointMap, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Apply a map to inputs ``(B or 1, N, ...)``, and return the results ``(B, N, W)`` and their mask ``(B, N)``."""
    point_map, points = _in_one_dtype(point_map, inputs)
    found = _kernels_for(point_map, points)
    if found is not None:
        rows = common_rows([point_map.rows, *(each.shape[0] for each in points)])
        tensors = [_packed(point_map.tensors(), points[0]), *(_with_rows(each, rows) for each in points)]
        try:
            if modes.differentiating(*tensors):
                return _Fused.apply(found, point_map, *tensors)
            return found.forward(point_map, *tensors)[:2]
        except kernels.NoKernel:
            pass
    return run_eagerly(point_map, points)


def run_on_points(point_map: PointMap, points: Tensor, is_batch: bool) -> tuple[Tensor, Tensor]:
    """Apply a map to a user's points ``(..., W)``, or a batch of maps to points ``(B or 1, ..., W)``."""
    width, rows = point_map.width, point_map.rows
    if points.ndim == 0 or points.shape[-1] != width:
        raise ValueError(f"Expected points of shape (..., {width}), got {tuple(points.shape)}.")
    if is_batch:
        if points.ndim < 3 or points.shape[0] not in (1, rows):
            raise ValueError(
                f"A batch of {rows} takes points of shape ({rows}, N, {width}) or (1, N, {width}), "
                f"got {tuple(points.shape)}."
            )
        points = points.expand(rows, *points.shape[1:])
    values, valid = run(point_map, points.flatten(1, -2) if is_batch else points.reshape(1, -1, width))
    shape = points.shape[:-1]
    return values.reshape(*shape, values.shape[-1]), valid.reshape(shape)


def _with_rows(points: Tensor, rows: int) -> Tensor:
    return points if points.shape[0] == rows else points.expand(rows, -1, -1)


def _packed(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Join values into ``(P,)`` or ``(B, P)``. It is a copy, since DistributedDataParallel overwrites buffers."""
    batch = [len(each) for each in tensors if each.ndim == 2]
    if batch:
        tensors = [each.expand(common_rows(batch), -1) for each in tensors]
    return torch.cat(list(tensors), -1) if tensors else like.new_empty(0)


class _Fused(torch.autograd.Function):
    """The backward kernel computes the map again, so only the inputs and the fold scans are kept for it."""

    @staticmethod
    def forward(ctx: Any, found: kernels.Kernels, point_map: PointMap, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        values, valid, scans = found.forward(point_map, *tensors)
        ctx.kernels, ctx.point_map, ctx.count = found, point_map, len(tensors)
        ctx.save_for_backward(*tensors, *scans)
        ctx.mark_non_differentiable(valid)
        ctx.set_materialize_grads(False)
        return values, valid

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        saved, wanted = ctx.saved_tensors, ctx.needs_input_grad[2:]
        tensors, scans = saved[: ctx.count], saved[ctx.count :]
        if upstream is None:
            return (None,) * (2 + ctx.count)
        if not torch.is_grad_enabled() and can_launch([upstream]):
            try:
                return None, None, *ctx.kernels.backward(ctx.point_map, tensors, scans, upstream, wanted)
            except kernels.NoKernel:
                pass
        return None, None, *_eager_gradients(ctx.point_map, tensors, upstream)


def _eager_gradients(point_map: PointMap, tensors: Sequence[Tensor], upstream: Tensor) -> list[Tensor | None]:
    """Return gradients that can be differentiated again, or batched."""
    with torch.enable_grad():
        # Views keep this inner pass from running into the tensors' own history.
        packed, *inputs = views = [each.view_as(each) for each in tensors]
        parts = packed.split([each.shape[-1] for each in point_map.tensors()], -1) if point_map.tensors() else ()
        # A value that the batch shared takes its whole gradient through the first row.
        parts = [part if part.shape == was.shape else part[:1] for part, was in zip(parts, point_map.tensors())]
        values = run_eagerly(point_map.with_tensors(parts), inputs)[0]
    return inner_gradients(values, views, upstream)
