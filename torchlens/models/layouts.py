"""Metadata in a state_dict: the model's signature, the image size and the extent of a basis, stored as a tensor.

It is float32, so that it survives safetensors, ``weights_only``, any device and weight averaging. Each number is
stored as the sum of three, which represents a float64 exactly.
"""

import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationWarning
from torchlens.numerics import modes

KEY = "layout"


def signature(formula: object) -> int:
    """Return a checksum that distinguishes models, and is small enough to survive weight averaging."""
    return zlib.crc32(repr(formula).encode()) % 65_521


def packed(numbers: Sequence[float], device: torch.device) -> Tensor:
    rest = np.array(numbers, dtype=float)
    parts = []
    for _ in range(3):
        parts.append(rest.astype(np.float32))
        rest = rest - parts[-1]
    return torch.tensor(np.stack(parts, -1), device=device)


def unpacked(layout: Any) -> list[float] | None:
    """None if the layout is absent, or has no values to go by."""
    if layout is None or modes.has_no_values(layout):
        return None
    if layout.dtype not in (torch.float32, torch.float64):
        message = f"A camera's state was stored in {layout.dtype}, which moves it by pixels. Keep it in float32."
        warnings.warn(message, CalibrationWarning, stacklevel=2)
        return None
    return layout.detach().cpu().double().sum(-1).tolist()
