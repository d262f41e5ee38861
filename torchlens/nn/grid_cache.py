"""A cache of a warp's sampling grids, valid for as long as its cameras' values are unchanged."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.models.holding import tensors_of, without_links
from torchlens.numerics import modes
from torchlens.numerics.jacobians import Pair, inner_gradients


def _with_graph(maker: nn.Module, arguments: Any, names: list[str], tensors: Sequence[Tensor]) -> Pair:
    with torch.enable_grad():
        return torch.func.functional_call(maker, dict(zip(names, tensors)), arguments)


class _Recomputed(torch.autograd.Function):
    """A cached map that builds its graph only if a gradient is really asked for, unless it is given one."""

    @staticmethod
    def forward(ctx: Any, making: Any, built: Any, grid: Tensor, *tensors: Tensor) -> Tensor:
        ctx.making, ctx.built = making, built
        ctx.save_for_backward(*tensors)
        return grid.view_as(grid)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, built, ctx.built = ctx.saved_tensors, ctx.built, None
        if built is None or torch.is_grad_enabled():
            with torch.enable_grad():
                # Views keep this inner pass from running into the tensors' own history.
                views = [tensor.view_as(tensor) for tensor in saved]
            built = _with_graph(*ctx.making, views)[0], views  # type: ignore[call-arg]
        grid, tensors = built
        return None, None, None, *inner_gradients(grid, tensors, upstream)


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

    def _refresh(self, maker: nn.Module, tensors: list[Tensor]) -> bool:
        """Drop the grids if they are out of date. Return whether only the values have changed, as in training."""
        structure = [torch.is_inference_mode_enabled(), [(t.dtype, t.device, t.shape) for t in tensors]]
        structure += [(module, _settings(module)) for module in maker.modules()]
        is_alike = self.structure == structure
        if self.watch is not None and is_alike and self.watch.unchanged(tensors):
            return False
        self.structure, self.watch, self.maps = structure, _Watch(tensors), {}
        return is_alike

    def __call__(self, maker: nn.Module, *arguments: Any) -> Pair:
        tensors = list(tensors_of(maker))
        # A prediction is new at each step, so its graph will surely be needed too.
        is_learning = self._refresh(maker, tensors) or any(each.grad_fn is not None for each in tensors)
        if not modes.differentiating(*tensors):
            return self._kept(maker, arguments)
        maker = without_links(maker)
        named = dict(maker.named_parameters()) | dict(maker.named_buffers())
        built = None
        if is_learning and arguments not in self.maps:
            leaves = [each.detach().clone().requires_grad_(each.requires_grad) for each in named.values()]
            with modes.outside_checkpoints():
                grid, valid = _with_graph(maker, arguments, list(named), leaves)
            built, self.maps[arguments] = (grid, leaves), (grid.detach(), valid)
        grid, valid = self._kept(maker, arguments)
        # Copies, since DistributedDataParallel overwrites buffers at each forward pass.
        copies = [each.clone() for each in named.values()]
        return _Recomputed.apply((maker, arguments, list(named)), built, grid, *copies), valid

    def _kept(self, maker: nn.Module, arguments: tuple[Any, ...]) -> Pair:
        if arguments not in self.maps:
            with torch.no_grad():
                self.maps[arguments] = maker(*arguments)
        return self.maps[arguments]
