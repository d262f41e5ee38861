"""The camera matrix and the image size."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.numerics import modes

INTRINSICS = ("fx", "fy", "cx", "cy", "skew")


class Assembled(NamedTuple):
    """A camera matrix that was put together from its values, so that its form needs no check on a device."""

    matrix: Any  # a tensor or a link
    skewed: bool | None = None  # None if only the values can tell


def checked_size(image_size: Any) -> tuple[int, int]:
    try:
        width, height = (float(side) for side in image_size)
    except (TypeError, ValueError):
        width = height = math.nan
    if isinstance(image_size, str) or not all(1 <= s <= limits.IMAGE_SIDE and s == int(s) for s in (width, height)):
        raise CalibrationError(
            f"image_size must be (width, height) in whole pixels, such as image_size=[640,480], not {image_size!r}."
        )
    return int(width), int(height)


def pixel_grid(image_size: Sequence[int], like: Tensor, across: int | None = None, down: int | None = None) -> Tensor:
    """Return pixels ``(down, across, 2)`` that span an image evenly, on the device of ``like``."""
    kind = {"dtype": modes.working_dtype(like), "device": like.device}
    u, v = (
        torch.linspace(0, side - 1, count, **kind) if count else torch.arange(side, **kind)  # type: ignore[call-overload]
        for side, count in zip(image_size, (across, down))
    )
    return torch.stack(torch.meshgrid(u, v, indexing="xy"), -1)


def in_image(u: Tensor, v: Tensor, width: Any, height: Any, margin: float = 0.0) -> Tensor:
    """Return which pixels lie in an image. Its edge is 0.5 + ``margin`` pixels outside the outermost pixel centres."""
    edge = 0.5 + margin
    return (u >= -edge) & (u <= width - 1 + edge) & (v >= -edge) & (v <= height - 1 + edge)


def matrix_of(vector: Tensor) -> Tensor:
    """K from values ``(..., P)`` that begin with fx, fy, cx, cy and skew."""
    fx, fy, cx, cy, skew = vector[..., :5].unbind(-1)
    zero = torch.zeros_like(fx)
    return torch.stack([fx, skew, cx, zero, fy, cy, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))


def parts_of(matrix: Tensor) -> dict[str, Tensor]:
    """Return views into K, named as the attributes of a camera are."""
    return {
        "focal": matrix.diagonal(dim1=-2, dim2=-1)[..., :2],
        "centre": matrix[..., :2, 2],
        "skew": matrix[..., 0, 1],
    }


def check_matrix(matrix: Tensor) -> bool:
    """Raise an error if this is not a camera matrix. Otherwise return whether it has a skew."""
    entries = matrix.detach().cpu().double().numpy().reshape(-1, 9).T.copy()
    fx, skew, _, below, fy, _, left, middle, last = entries
    good = np.isfinite(entries).all(0) & (fx > 0) & (fy > 0) & (below == 0) & (left == 0) & (middle == 0) & (last == 1)
    if not good.all():
        raise CalibrationError(
            "A camera matrix is [[fx, skew, cx], [0, fy, cy], [0, 0, 1]], finite and with fx, fy > 0. "
            f"Got {entries.T[~good][0].tolist()}."
        )
    return bool(skew.any())
