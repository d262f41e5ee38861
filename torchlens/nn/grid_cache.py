"""A cache of a warp's sampling grids, valid for as long as its cameras' values are unchanged."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationWarning
from torchlens.models.holding import tensors_of, without_links
from torchlens.nn.sampling import OUTSIDE
from torchlens.numerics import modes


class _Recomputed(torch.autograd.Function):
    """A cached map that builds its graph only if a gradient is really asked for."""

    @staticmethod
    def forward(ctx: Any, maker: nn.Module, arguments: Any, names: list[str], grid: Tensor, *tensors: Tensor) -> Tensor:
        ctx.maker, ctx.arguments, ctx.names = maker, arguments, names
        ctx.save_for_backward(*tensors)
        return grid.view_as(grid)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep this inner pass from running into the tensors' own history.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            grid = torch.func.functional_call(ctx.maker, dict(zip(ctx.names, tensors)), ctx.arguments)[0]
        wanted = [tensor for tensor in tensors if tensor.requires_grad]
        if grid.requires_grad:
            found = iter(torch.autograd.grad(grid, wanted, upstream, create_graph=keep, materialize_grads=True))
        else:
            found = map(torch.zeros_like, wanted)
        return None, None, None, None, *(next(found) if tensor.requires_grad else None for tensor in tensors)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    device = max(tensors, key=lambda tensor: not tensor.is_cpu).device
    return torch.cat([tensor.detach().flatten().to(device) for tensor in tensors])


def _on_host(tensors: Sequence[Tensor]) -> bool:
    return all(tensor.is_cpu and tensor.dtype != torch.bfloat16 for tensor in tensors)


class _Watch:
    """Tells whether tensors still hold the values that they had, without waiting for a device if it can.

    A version counter is enough for all but writes through ``.data``. On the host, memory is compared directly. On
    another device, a comparison is queued with each call: it masks that call's result, and is read at a later one.
    """

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.values = _joined(tensors)
        self.follow(tensors)

    def follow(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        self.places = [(t.data_ptr(), t.stride()) for t in tensors]
        self.views = [tensor.detach().numpy() for tensor in tensors] if _on_host(tensors) else None
        if self.views is not None:
            self.bytes = [view.tobytes() for view in self.views]
        else:
            self.versions = [None if tensor.is_inference() else tensor._version for tensor in tensors]
            self.confirmed = torch.ones((), dtype=torch.bool, device="cpu", pin_memory=self.values.is_cuda)

    def unchanged(self, tensors: Sequence[Tensor], trust_versions: bool) -> bool | Tensor:
        """Return whether the values are unchanged. On a device this is a tensor, which is almost always true."""
        if self.places == [(t.data_ptr(), t.stride()) for t in tensors]:
            if self.views is not None:
                return self.bytes == [view.tobytes() for view in self.views]
            if trust_versions and all(not t.is_inference() and t._version == v for t, v in zip(tensors, self.versions)):
                same = (_joined(tensors) == self.values).all()
                self.confirmed.copy_(same, non_blocking=True)
                return same
        if not torch.equal(_joined(tensors), self.values):
            return False
        self.follow(tensors)
        return True

    def misled(self) -> bool:
        """Whether an earlier call found that the values had changed although their version counters had not."""
        return self.views is None and not self.confirmed.numpy()


def _settings(module: nn.Module) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if isinstance(value, (int, float, str, tuple))}


class GridCache:
    """``maker(*arguments) -> (map, valid)``, kept for each set of arguments.

    The graph is the same whether or not the map was kept, as activation checkpoints and static graphs need.
    """

    def __init__(self) -> None:
        self.structure: list[Any] = []
        self.watch: _Watch | None = None
        self.maps: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self.trusts_versions = True

    def _refresh(self, maker: nn.Module, tensors: list[Tensor]) -> Tensor | None:
        """Drop the grids if they are out of date. A returned tensor says whether the cached ones are valid."""
        structure = [torch.is_inference_mode_enabled(), [(t.dtype, t.device, t.shape) for t in tensors]]
        structure += [(module, _settings(module)) for module in maker.modules()]
        if self.watch is not None and self.trusts_versions and self.watch.misled():
            self.trusts_versions = False
            warnings.warn(
                "A frozen camera was changed through .data, which a warp on this device sees late: the calls since "
                "then marked every pixel invalid. This layer now compares values at each call.",
                CalibrationWarning,
                stacklevel=2,
            )
        same: bool | Tensor = False
        if self.watch is not None and self.structure == structure:
            # Optimisers often write through .data, so only frozen tensors go by their versions.
            same = self.watch.unchanged(tensors, self.trusts_versions and not any(t.requires_grad for t in tensors))
        if same is False:
            self.structure = structure
            self.watch = _Watch(tensors)
            self.maps = {}
        return same if isinstance(same, Tensor) else None

    def __call__(self, maker: nn.Module, *arguments: Any) -> tuple[Tensor, Tensor]:
        tensors = list(tensors_of(maker))
        same = self._refresh(maker, tensors)
        if arguments not in self.maps:
            with torch.no_grad():
                self.maps[arguments] = maker(*arguments)
        grid, valid = self.maps[arguments]
        if same is not None:
            return torch.where(same, grid, OUTSIDE), valid & same
        if not modes.differentiating(*tensors):
            return grid, valid
        maker = without_links(maker)
        named = dict(maker.named_parameters()) | dict(maker.named_buffers())
        # Copies, since DistributedDataParallel overwrites buffers at each forward pass.
        return _Recomputed.apply(maker, arguments, list(named), grid, *(t.clone() for t in named.values())), valid
