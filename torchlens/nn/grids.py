"""Sampling grids: where each pixel of a warp's result lies in its source, in ``grid_sample``'s coordinates."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlens import fused
from torchlens.geometry.camera import Camera
from torchlens.geometry.depth import per_range
from torchlens.geometry.intrinsics import in_image
from torchlens.geometry.stacking import MixedCameras
from torchlens.models.equirectangular import Equirectangular
from torchlens.numerics.maps import Formula, PointMap, chain, common_rows

# This is far enough outside any image that every interpolation reads only zeros.
OUTSIDE = -9.0
# A panorama's image gets this many columns from its other side, which is enough for every interpolation.
_OVERLAP = 2
# In pixels: how far rounding may put a ray at a panorama's seam or pole outside the image.
_ROUNDING = 0.02


def overlap_of(camera: Camera | None) -> int:
    if camera is None or isinstance(camera, MixedCameras):
        return 0
    return _OVERLAP if isinstance(camera.projection, Equirectangular) else 0


def to_grid(source: Camera, *maps: PointMap, is_pinhole: bool = False) -> PointMap:
    """Chain maps that end in the pixels of ``source``, or of its pinhole camera, with the step to the grid."""
    overlap = 0 if is_pinhole else overlap_of(source)

    def prepare(_: bool, width: Any, height: Any, *focal: Tensor) -> Formula:
        def formula(u: Tensor, v: Tensor) -> Sequence[Tensor]:
            # The outer half of a border pixel takes that pixel's value, and does not fade to black.
            column, row = u.clamp(0 * width, width - 1), v.clamp(0 * height, height - 1)
            if overlap:
                column = torch.where((focal[0][0] * math.tau - width).abs() < 0.5, u, column) + overlap
            valid = in_image(u, v, width, height, _ROUNDING if overlap else 0.0)
            return (column + 0.5) * (2 / (width + 2 * overlap)) - 1, (row + 0.5) * (2 / height) - 1, valid

        return formula

    focal = (source.focal,) if overlap else ()
    rows = common_rows([each.shape[0] for each in focal if each.ndim == 2])
    placing = PointMap(prepare, (*source.image_size, *focal), lambda: ("grid", overlap), 2, rows=rows)
    return chain(*maps, placing, fill=OUTSIDE)


def z_ratios(rays: PointMap, turning: PointMap) -> PointMap:
    """Return the map from pixels to the z of their rays, over the z of those rays after a rotation."""

    def prepare(derivatives: bool, *values: Any) -> Formula:
        turn = turning.prepare(derivatives, *values)

        def formula(*ray: Tensor) -> Sequence[Tensor]:
            (new, ahead), (old, was_ahead) = per_range(ray[2], "z"), per_range(turn(*ray)[2], "z")
            return new / old, ahead & was_ahead

        return formula

    def identity() -> Hashable:
        return "z ratios", turning.identity()

    return chain(rays, turning._replace(prepare=prepare, identity=identity), fill=1.0)


def over_image(point_map: PointMap, pixels: Tensor, dtype: torch.dtype, *depths: Tensor) -> tuple[Tensor, Tensor]:
    """Apply a map to pixels and any depths ``(B, H, W)``. Return ``(B, H, W, C)``, and a mask ``(B, 1, H, W)``."""
    inputs = [each.flatten(1, 2) for each in (pixels[None], *(each[..., None] for each in depths))]
    values, valid = fused.run(point_map, *inputs)
    return values.to(dtype).unflatten(1, pixels.shape[:2]), valid.unflatten(1, pixels.shape[:2])[:, None]
