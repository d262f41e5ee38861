"""Derivatives that have no analytic form: by autograd, or by finite differences during an export."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlens.numerics import modes

Pair = tuple[Tensor, Tensor]
Formula = Callable[[Tensor, Tensor, Tensor], Pair]


def rows_of_jacobian(formula: Formula, x: Tensor, y: Tensor, k: Tensor) -> tuple[Pair, Sequence[Tensor]]:
    """The values (u, v), and du/dx, du/dy, dv/dx and dv/dy."""
    if not modes.transformed() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return rows_of_jacobian(formula, x, y, k.clone())

    def function(x: Tensor, y: Tensor) -> Pair:
        return formula(x, y, k)

    if modes.exporting():
        return function(x, y), _by_differences(function, x, y)
    x, y = x.clone(), y.clone()
    one = torch.ones_like(x)
    zero = torch.zeros_like(x)
    if not modes.may_overwrite():
        values, pull_back = torch.func.vjp(function, x, y)[:2]
        return values, (*pull_back((one, zero)), *pull_back((zero, one)))
    # torch.func refuses to run inside an activation checkpoint, whose hooks must not see this graph either.
    with torch.enable_grad(), modes.outside_checkpoints():
        u, v = function(x.requires_grad_(), y.requires_grad_())
        rows = (torch.autograd.grad(each, (x, y), one, retain_graph=True, materialize_grads=True) for each in (u, v))
        return (u.detach(), v.detach()), [part for row in rows for part in row]


def inner_gradients(result: Tensor, sources: Sequence[Tensor], upstream: Tensor) -> list[Tensor | None]:
    """Differentiate a graph that a custom backward pass has built. A source that needs no gradient gets None."""
    wanted = [each for each in sources if each.requires_grad]
    if result.requires_grad:
        keeps_graph = torch.is_grad_enabled()
        found = iter(torch.autograd.grad(result, wanted, upstream, create_graph=keeps_graph, materialize_grads=True))
    else:
        found = map(torch.zeros_like, wanted)
    return [next(found) if each.requires_grad else None for each in sources]


def _by_differences(function: Callable[[Tensor, Tensor], Pair], x: Tensor, y: Tensor) -> Sequence[Tensor]:
    """Use central differences, as an exported graph has no autograd. Masks and Newton steps need few digits."""
    step = (1 + x.abs() + y.abs()) * torch.finfo(x.dtype).eps ** (1 / 3)
    ends = [(function(x + step, y), function(x - step, y)), (function(x, y + step), function(x, y - step))]
    return [(high[axis] - low[axis]) / (2 * step) for axis in range(2) for high, low in ends]
