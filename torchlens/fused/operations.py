"""torch's operations on one number, in Triton. The tracer decomposes any other operation into these, if torch can."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from torchlens.fused.scalars import Scalar

# Whole powers up to this one are products, which are quicker and defined for a negative base.
_LARGEST_PRODUCT = 32
BUILT_IN = ("abs", "ceil", "cos", "erf", "exp", "exp2", "floor", "log", "log2", "rsqrt", "sin", "sqrt")
FROM_LIBDEVICE = ("acos", "asin", "asinh", "atan", "atan2", "atanh", "cosh", "expm1", "hypot", "log1p", "pow", "sinh",
                  "tan", "tanh")  # fmt: skip


def _call(function: str) -> Callable[..., Scalar]:
    return lambda x, *y: x.apply(function + ("({0}, {1})" if y else "({0})"), *y)


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    n = exponent.constant
    if n is None or abs(n) > _LARGEST_PRODUCT or 2 * n != int(2 * n):
        return _call("libdevice.pow")(base, exponent)
    if n < 0:
        return 1 / _power(base, base.like(-n))
    return functools.reduce(operator.mul, [base] * int(n), _call("tl.sqrt")(base) if n % 1 else base.like(1))


# As in torch, a NaN wins a minimum and a maximum.


def _minimum(a: Scalar, b: Scalar) -> Scalar:
    return ((a < b) | a.differs(a)).where(a, b)


def _maximum(a: Scalar, b: Scalar) -> Scalar:
    return ((a > b) | a.differs(a)).where(a, b)


def _clamp(x: Scalar, min: Scalar | None = None, max: Scalar | None = None) -> Scalar:
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _nan_to_num(x: Scalar, nan: Any = 0, posinf: Any = None, neginf: Any = None) -> Scalar:
    largest = torch.finfo(x.dtype).max
    for is_special, value, default in (
        (x.differs(x), nan, 0),
        (x.equals(math.inf), posinf, largest),
        (x.equals(-math.inf), neginf, -largest),
    ):
        x = is_special.where(x.like(default if value is None else value), x)
    return x


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    if a.dtype.is_floating_point:
        return a - b * _call("tl.floor")(a / b)
    return a.apply("({0} % {1} + {1}) % {1}", b)


# By the operation's name. Every operand but a condition arrives in the dtype that the operation computes in.
POINTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: _call(f"tl.{name}") for name in BUILT_IN},
    **{name: _call(f"libdevice.{name}") for name in FROM_LIBDEVICE},
    **{name: getattr(operator, name) for name in ("mul", "neg", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("bitwise_and", "logical_and"), lambda a, b: a.to(torch.bool) & b.to(torch.bool)),
    **dict.fromkeys(("bitwise_or", "logical_or"), lambda a, b: a.to(torch.bool) | b.to(torch.bool)),
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda a: ~a.to(torch.bool)),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype)),
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    "copy": lambda _, source, *__: source,
    "fill": lambda _, value: value,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": lambda a, b: a / b,
    "reciprocal": lambda x: 1 / x,
    "remainder": _remainder,
    "pow": _power,
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": lambda a, b, weight: (weight < 0.5).where(a + weight * (b - a), b - (b - a) * (1 - weight)),
    "sigmoid": lambda x: 1 / (_call("tl.exp")(-x) + 1),
    "eq": Scalar.equals,
    "ne": Scalar.differs,
    "isnan": lambda x: x.differs(x),
    "where": Scalar.where,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "minimum": _minimum,
    "maximum": _maximum,
    "clamp": _clamp,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "nan_to_num": _nan_to_num,
}

# Reductions over the few numbers of one point: how two of them combine.
REDUCTIONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "sum": operator.add,
    "prod": operator.mul,
    "amin": _minimum,
    "amax": _maximum,
    "any": operator.or_,
    "all": operator.and_,
}

# These only move numbers, and fill the rest with zeros.
MOVEMENTS = frozenset(
    ("cat", "stack", "flip", "roll", "repeat", "index", "index_select", "gather", "select_backward", "slice_backward",
     "diagonal_backward", "select_scatter", "slice_scatter", "diag_embed", "tril", "triu")
)  # fmt: skip


def _matrix_product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def _norm(x: torch.Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> torch.Tensor:
    if order == math.inf:
        return x.abs().amax(dim or (), keepdim)
    return x.abs().pow(order).sum(dim, keepdim).pow(1 / order)


def _mean(x: torch.Tensor, dim: Any = None, keepdim: bool = False, **_: Any) -> torch.Tensor:
    total = x.sum(dim, keepdim)
    return total / (x.numel() // total.numel())


def _cross(a: torch.Tensor, b: torch.Tensor, dim: int = -1) -> torch.Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


def _index_put(x: torch.Tensor, indices: Any, values: torch.Tensor, accumulate: bool = False) -> torch.Tensor:
    """The backward pass of indexing by a list. The indices are constants, so each element's sources are known."""
    places = torch.ops.aten.index(torch.arange(x.numel()).view(x.shape), indices)
    elements = list(x.flatten().unbind())
    for place, value in zip(places.flatten().unbind(), values.expand_as(places).flatten().unbind()):
        elements[int(place)] = elements[int(place)] + value if accumulate else value
    return torch.stack(elements).view(x.shape)


# torch does not decompose these, or only into operations that are lower still.
COMPOSITES: dict[str, Callable[..., torch.Tensor]] = {
    "mm": _matrix_product,
    "bmm": _matrix_product,
    "mv": lambda a, b: (a * b).sum(-1),
    "dot": lambda a, b: (a * b).sum(-1),
    "mean": _mean,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "index_put": _index_put,
    "relu": lambda x: x.clamp(min=0),
}
