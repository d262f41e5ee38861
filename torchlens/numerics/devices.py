"""Moving small data between the host and a device, with as few waits as possible."""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlens.numerics import modes

Function = TypeVar("Function", bound=Callable[..., Any])


def upload(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return numbers on the device of ``like``, by default in its dtype. Unlike ``new_tensor``, this does not wait."""
    return torch.as_tensor(values, dtype=dtype or like.dtype, device="cpu").to(like.device, non_blocking=True)


def download(*tensors: Tensor) -> Sequence[np.ndarray]:
    """Return tensors of one dtype as arrays, with one wait for all of them."""
    if tensors[0].is_cpu or len(tensors) == 1:
        return [tensor.numpy(force=True) for tensor in tensors]
    flat = torch.cat([tensor.flatten() for tensor in tensors]).numpy(force=True)
    parts = np.split(flat, np.cumsum([tensor.numel() for tensor in tensors[:-1]]))
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors)]


def default_device() -> torch.device:
    """Return the device of ``torch.set_default_device``, or of a ``with torch.device(...)`` block."""
    return torch.empty(0).device


def follows_its_inputs(function: Function) -> Function:
    """Run a function on the device of its inputs, whatever torch's default device is.

    It gets no fused kernels: a fit tries many models for a few calls each, and each would take seconds to compile.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling():
            return function(*arguments, **keywords)
        with modes.in_eager_mode(), nullcontext() if default_device().type == "cpu" else torch.device("cpu"):
            return function(*arguments, **keywords)

    return wrapper  # type: ignore[return-value]


def nanmedian(values: Tensor, dim: int = -1) -> Tensor:
    """Return the lower median of the values that are not NaN. torch's own is not deterministic on CUDA."""
    if values.is_cpu:
        return values.nanmedian(dim).values
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)


def exact_matmul(first: Tensor, second: Tensor) -> Tensor:
    """Return ``first @ second`` for a short inner dimension, whatever ``set_float32_matmul_precision`` says.

    TF32 keeps ten bits of each factor, which moves a projected point by half a pixel.
    """
    if first.dtype == torch.float64:
        return first @ second
    product = first[..., :1] * second[..., :1, :]
    for index in range(1, first.shape[-1]):
        product = torch.addcmul(product, first[..., index : index + 1], second[..., index : index + 1, :])
    return product
