"""A cache of a warp's sampling grids, valid for as long as its cameras' values are unchanged."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.models.holding import tensors_of, without_links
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
    """Tells whether tensors still hold the values that they had. A version counter would miss writes through .data."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.values = _joined(tensors)
        self._follow(tensors)

    def _follow(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tensors
        self.places = [(t.data_ptr(), t.stride()) for t in tensors]
        # On the host, comparing memory directly is quicker.
        self.views = [tensor.detach().numpy() for tensor in tensors] if _on_host(tensors) else []
        self.bytes = [view.tobytes() for view in self.views]

    def unchanged(self, tensors: Sequence[Tensor]) -> bool:
        if self.views and self.places == [(t.data_ptr(), t.stride()) for t in tensors]:
            return self.bytes == [view.tobytes() for view in self.views]
        if not torch.equal(_joined(tensors), self.values):
            return False
        self._follow(tensors)
        return True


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

    def _refresh(self, maker: nn.Module, tensors: list[Tensor]) -> None:
        """Drop the grids if they are out of date."""
        structure = [torch.is_inference_mode_enabled(), [(t.dtype, t.device, t.shape) for t in tensors]]
        structure += [(module, _settings(module)) for module in maker.modules()]
        if self.watch is None or self.structure != structure or not self.watch.unchanged(tensors):
            self.structure, self.watch, self.maps = structure, _Watch(tensors), {}

    def __call__(self, maker: nn.Module, *arguments: Any) -> tuple[Tensor, Tensor]:
        tensors = list(tensors_of(maker))
        self._refresh(maker, tensors)
        if arguments not in self.maps:
            with torch.no_grad():
                self.maps[arguments] = maker(*arguments)
        grid, valid = self.maps[arguments]
        if not modes.differentiating(*tensors):
            return grid, valid
        maker = without_links(maker)
        named = dict(maker.named_parameters()) | dict(maker.named_buffers())
        # Copies, since DistributedDataParallel overwrites buffers at each forward pass.
        return _Recomputed.apply(maker, arguments, list(named), grid, *(t.clone() for t in named.values())), valid
