"""Turning users' points into tensors, and masks of their coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.numerics import modes

# On a CPU, a chunk's temporaries stay in cache, yet each operation is split over threads.
CPU_CHUNK = 131_072
DEVICE_CHUNK = 4_194_304
# Beyond this, squares overflow float32.
HUGE = 1e18


def chunk_size(tensor: Tensor) -> int:
    return CPU_CHUNK if tensor.device.type == "cpu" else DEVICE_CHUNK


def as_tensor(values: Any, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
    """A floating tensor. Tensors and arrays keep their precision; other numbers get ``dtype``."""
    if isinstance(values, np.ndarray):
        values = torch.tensor(np.ascontiguousarray(values), device=device).reshape(values.shape)
    elif isinstance(values, (list, tuple)) and any(isinstance(v, Tensor) for v in values):
        tensors = [v for v in values if isinstance(v, Tensor)]
        dtype, device = dtype or modes.working_dtype(*tensors), device or tensors[0].device
        values = torch.stack(torch.broadcast_tensors(*(as_tensor(v, dtype, device) for v in values)))
    elif not isinstance(values, Tensor):
        values = torch.tensor(np.array(values, dtype=float), dtype=dtype or modes.default_dtype(), device=device)
    return values if values.is_floating_point() else values.to(dtype or modes.default_dtype())


def require_same_device(owner: str, own: Tensor, given: Tensor) -> None:
    """Raise an error unless a module's input is on the device of the module's ``own`` tensor."""
    if given.device != own.device:
        raise CalibrationError(
            f"The input is on {given.device}, and the {owner} on {own.device}. Move one of them, as in "
            f'{owner}.to("{given.device}").'
        )


def as_input(owner: str, own: Tensor, values: Any) -> Tensor:
    """Return a module's input as a tensor. Lists and arrays go to the module's device, and a tensor must be there."""
    values = as_tensor(values, own.dtype, own.device)
    require_same_device(owner, own, values)
    return values


def finite(coordinates: Sequence[Tensor]) -> Tensor:
    size = coordinates[0].abs()
    for coordinate in coordinates[1:]:
        size = size + coordinate.abs()
    return size < HUGE


def everywhere(like: Tensor) -> Tensor:
    """The mask of points that are all valid."""
    return torch.ones_like(like, dtype=torch.bool)
