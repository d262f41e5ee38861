"""Depth maps, which hold either each point's z or its range."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.numerics.maps import masked

DepthKind = Literal["z", "range"]
DEPTH_KINDS = get_args(DepthKind)
# A ray with less z than this runs along the planes of constant z, and meets none.
_GRAZING = 1e-6


def measured(depth: Tensor) -> Tensor:
    """Return which depths are measurements. Zero, negative, infinite and NaN depths are missing."""
    return (depth > 0) & (depth < math.inf)


def checked_maps(depth: Tensor, image_size: tuple[int, int], batch: tuple[int, ...]) -> Tensor:
    """Check the shape of depth maps, and return them as ``(..., H, W)``, without a channel dimension."""
    maps = depth[:, 0] if depth.ndim == 4 and depth.shape[1] == 1 else depth
    (width, height) = image_size
    if maps.shape[-2:] != (height, width):
        raise CalibrationError(
            f"The camera is for depths (..., {height}, {width}), got {tuple(depth.shape)}. If they were resized or "
            "cropped, use camera.resize or camera.crop."
        )
    if batch and (maps.ndim > 3 or (maps.ndim == 3 and batch[0] != 1 and maps.shape[0] not in (1, batch[0]))):
        raise CalibrationError(
            f"A batch of {batch[0]} cameras takes as many depth maps, or one, not {tuple(depth.shape)}."
        )
    return maps


def per_range(z: Tensor, kind: str) -> tuple[Tensor, Tensor]:
    """Return the depth of the point at distance 1 along unit rays with this z, and which have one. The others get 1."""
    share = z if kind == "z" else torch.ones_like(z)
    ahead = share > _GRAZING
    return masked(ahead, (share,), 1.0)[0], ahead
