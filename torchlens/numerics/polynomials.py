"""Polynomials over tensors: evaluation and the cubic formula."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlens.numerics import modes, portable


def horner(coefficients: Sequence[Tensor], t: Tensor) -> Tensor:
    """c0 + c1 t + c2 t^2 + ..., broadcastable to ``t``."""
    value = coefficients[-1]
    reuse = modes.may_overwrite()
    for done, c in enumerate(reversed(coefficients[:-1])):
        value = torch.addcmul(c, value, t, out=value) if done and reuse else torch.addcmul(c, value, t)
    return value


def accumulator() -> Callable[..., Tensor]:
    """``torch.addcmul``, but into its first argument where that is allowed, which spares the cache."""
    return Tensor.addcmul_ if modes.may_overwrite() else torch.addcmul


def horner_slope(coefficients: Sequence[Tensor], t: Tensor) -> Tensor:
    """The derivative of ``horner``, for two or more coefficients."""
    value = coefficients[-1]
    reuse = modes.may_overwrite()
    for done, power in enumerate(range(len(coefficients) - 2, 0, -1)):
        c, ratio = coefficients[power], (power + 1) / power
        value = (
            torch.addcmul(c, value, t, value=ratio, out=value)
            if done and reuse
            else torch.addcmul(c, value, t, value=ratio)
        )
    return value


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with value and gradient zero where the argument is not positive."""
    positive = square > 0
    return torch.where(positive, torch.where(positive, square, 1.0).sqrt(), 0.0)


def largest_cubic_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The largest real root of w^3 + a w^2 + b w + c. Values only: it is not for autograd.

    The root stays well conditioned when the two smaller ones merge, because cos(acos(z) / 3) is
    smooth at z = 1, where the trigonometric form hands over to Cardano's.
    """
    shift = a / 3
    q = shift * shift - b / 3
    r = shift * (b / 2 - shift * shift) - c / 2
    discriminant = r * r - q * q * q
    root_q = q.clamp(min=0).sqrt()
    three_real = 2 * root_q * torch.cos(portable.acos((r / (q * root_q)).clamp(-1, 1)) / 3)
    # Cardano's term of larger size, whose sum does not cancel.
    size = (r.abs() + discriminant.clamp(min=0).sqrt()) ** (1 / 3)
    larger = torch.where(r < 0, -size, size)
    one_real = torch.where(larger == 0, 0.0, larger + q / larger)
    return torch.where((discriminant <= 0) & (q > 0), three_real, one_real) - shift
