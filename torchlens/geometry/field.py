"""The field of view of a camera."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Unproject = Callable[[Tensor], tuple[Tensor, Tensor]]
# The search for the last valid pixel narrows its interval to 1 / 32, three times.
_SPLITS, _LEVELS = 32, 3


class Angles(NamedTuple):
    """Fields of view in degrees, measured through the principal point over the pixels that can be unprojected.

    Attributes:
        horizontal: The angle between the left and the right edge.
        vertical: The angle between the top and the bottom edge.
        diagonal: The angle between opposite corners.
    """

    horizontal: Tensor
    vertical: Tensor
    diagonal: Tensor


def farthest_valid(unproject: Unproject, centre: Tensor, pixels: Tensor) -> Tensor:
    """Move each of the pixels ``(B, N, 2)`` towards the principal point until it can be unprojected."""
    centre = centre.reshape(-1, 1, 2)
    reached = unproject(pixels)[1][..., None].to(pixels.dtype)
    steps = torch.arange(1, _SPLITS + 1, dtype=pixels.dtype, device=pixels.device)
    for level in range(1, _LEVELS + 1):
        shares = (reached + steps / _SPLITS**level).clamp(max=1)
        valid = unproject(centre[:, None] + shares[..., None] * (pixels - centre)[:, :, None])[1]
        reached = (reached + valid.cumprod(-1).sum(-1, keepdim=True) / _SPLITS**level).clamp(max=1)
    return centre + reached * (pixels - centre)


def field_of_view(unproject: Unproject, centre: Tensor, image_size: tuple[int, int]) -> Angles:
    batch = centre.shape[:-1]
    centre = centre.reshape(-1, 1, 2)
    outward = centre.new_tensor([[-1, 0], [1, 0], [0, -1], [0, 1], [-1, -1], [1, 1]])
    ends = torch.where(outward == 0, centre, (outward > 0) * centre.new_tensor(image_size) - 0.5)
    rays = unproject(farthest_valid(unproject, centre, ends))[0]
    angles = torch.atan2(rays[..., :2].norm(dim=-1), rays[..., 2]).rad2deg()
    # A principal point outside the image makes one of two angles count against the other.
    sides = ((ends - centre) * outward).sum(-1).sign()
    return Angles(*(angles * sides).reshape(*batch, 3, 2).sum(-1).unbind(-1))
