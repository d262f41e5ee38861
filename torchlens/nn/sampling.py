"""Building sampling grids between two cameras, and resampling images with them."""

from collections.abc import Iterator
from typing import Literal, get_args

import torch
from torch import Tensor
from torch._decomp.decompositions import grid_sampler_2d
from torch.nn.functional import grid_sample, max_pool2d, pad

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.camera import Camera
from torchlens.geometry.depth import DepthKind, measured, per_range
from torchlens.geometry.stacking import MixedCameras
from torchlens.models.equirectangular import Equirectangular
from torchlens.numerics import modes
from torchlens.numerics.devices import exact_matmul
from torchlens.numerics.points import require_same_device

# These are in the order of torch's numbers for them.
Interpolation = Literal["bilinear", "nearest", "bicubic"]
MODES = get_args(Interpolation)
ImageKind = Literal["image", "labels", DepthKind]
KINDS = get_args(ImageKind)
# Grids are built in strips of about this many pixels, which bounds their temporaries.
STRIP = 1_000_000
# In grid_sample's coordinates, far enough outside any image that every kernel reads only zeros.
OUTSIDE = -9.0
# A panorama's image gets this many columns from its other side, which is enough for every kernel.
_OVERLAP = 2
# In pixels: how far rounding may put a ray at a panorama's seam or pole outside the image.
_ROUNDING = 0.02
# Depths are blended only where the largest around a pixel is within this factor of the least.
MAX_DEPTH_RATIO = 1.05


def overlap_of(camera: Camera | None) -> int:
    if camera is None or isinstance(camera, MixedCameras):
        return 0
    return _OVERLAP if isinstance(camera.projection, Equirectangular) else 0


def overlapped(images: Tensor, columns: int) -> Tensor:
    return torch.cat([images[..., -columns:], images, images[..., :columns]], -1) if columns else images


def require_images(images: Tensor, image_size: tuple[int, ...]) -> None:
    width, height = image_size
    shape = tuple(images.shape)
    if len(shape) == 4 and shape[-2:] == (height, width):
        return
    if shape[-2:] == (height, width):
        advice = "They need exactly four dimensions. images[None] adds one."
    elif shape[-3:-1] == (height, width):
        advice = "Move the channels forward: for one image, use torch.as_tensor(image).permute(2, 0, 1)[None]."
    else:
        advice = "If they were resized or cropped, use camera.resize or camera.crop."
    raise CalibrationError(f"The camera is for images (B, C, {height}, {width}), got {shape}. {advice}")


def grid_of_points(source: Camera, points: Tensor, known: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the ``grid_sample`` coordinates of points ``(B, H, W, 3)`` in the source, and which are valid."""
    pixels, seen = source.project(points)
    size = pixels.new_tensor(source.image_size)
    overlap = overlap_of(source)
    # The outer half of a border pixel takes that pixel's value, and does not fade to black.
    inside = torch.minimum(pixels.clamp(min=0), size - 1)
    if not overlap:
        valid = known & seen & source.contains(pixels)
        return torch.where(valid[..., None], (2 * inside + 1) / size - 1, OUTSIDE).to(dtype), valid
    valid = known & seen & ((pixels - inside).abs() < 0.5 + _ROUNDING).all(-1)
    all_round = (source.focal[..., 0] * (2 * torch.pi) - size[0]).abs().reshape(-1, 1, 1) < 0.5
    inside = torch.stack([torch.where(all_round, pixels[..., 0], inside[..., 0]) + overlap, inside[..., 1]], -1)
    grid = (2 * inside + 1) / (size + size.new_tensor([2 * overlap, 0])) - 1
    return torch.where(valid[..., None], grid, OUTSIDE).to(dtype), valid


def _strips(source: Camera, target: Camera, rotation: Tensor | None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The target's rays ``(B, h, W, 3)``, the same in the source's coordinates, and which exist."""
    width, height = target.image_size
    like = {"dtype": modes.working_dtype(source.focal, target.focal), "device": source.focal.device}
    columns, rows = (torch.arange(side, **like) for side in (width, height))  # type: ignore[call-overload]
    for strip in rows.split(max(STRIP // width, 1)) if modes.readable(rows) else [rows]:
        rays, has_ray = target.unproject(torch.stack(torch.meshgrid(columns, strip, indexing="xy"), -1)[None])
        with modes.full_precision(rays):
            rotated = rays if rotation is None else exact_matmul(rays, rotation.to(rays).reshape(-1, 1, 3, 3))
        yield rays, rotated, has_ray


def sampling_grid(source: Camera, target: Camera, rotation: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return each target pixel's ``grid_sample`` coordinates in the source ``(B, H, W, 2)``, and a mask."""
    grids, masks = [], []
    for _, rotated, has_ray in _strips(source, target, rotation):
        grid, valid = grid_of_points(source, rotated, has_ray, dtype)
        grids.append(grid)
        masks.append(valid)
    return torch.cat(grids, 1), torch.cat(masks, 1)[:, None]


def z_ratios(source: Camera, target: Camera, rotation: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """For each target pixel, z in the target over z in the source ``(B, 1, H, W)``, and where both are ahead."""
    ratios, masks = [], []
    for rays, rotated, has_ray in _strips(source, target, rotation):
        (new, ahead), (old, was_ahead) = per_range(rays, "z"), per_range(rotated, "z")
        ratios.append((new / old).to(dtype))
        masks.append(has_ray & ahead & was_ahead)
    return torch.cat(ratios, 1)[:, None], torch.cat(masks, 1)[:, None]


def kind_of(images: Tensor, kind: ImageKind | None) -> ImageKind:
    """Photographs are floats or unsigned integers. Signed integers and booleans are labels."""
    if kind is None:
        is_label = images.dtype == torch.bool or (not images.is_floating_point() and images.dtype.is_signed)
        return "labels" if is_label else "image"
    if kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    return kind


def sampling_dtype(images: Tensor, blended: bool = True) -> torch.dtype:
    """float32 holds every 16-bit integer exactly, but not every wider one."""
    wide = images.dtype == torch.float64 or (blended and images.dtype in (torch.int32, torch.int64))
    return torch.float64 if wide else torch.float32


def _paired(images: Tensor, grid: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcast the batch dimensions of the images and the grid."""
    require_same_device("camera", grid, images)
    if grid.shape[0] == 1:
        return images, grid.expand(images.shape[0], -1, -1, -1)
    if images.shape[0] not in (1, grid.shape[0]):
        raise CalibrationError(f"A batch of {len(grid)} cameras takes as many images, or one, not {len(images)}.")
    return images.expand(grid.shape[0], -1, -1, -1), grid


def _signed(images: Tensor) -> Tensor:
    """Reinterpret wide unsigned integers as signed ones, since torch has few operations on the former."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}.get(images.dtype)
    return images if signed is None else images.view(signed)


def pick(images: Tensor, grid: Tensor) -> Tensor:
    """Sample the nearest pixel without converting to floating point. The result is zero where the grid is invalid."""
    height, width = images.shape[-2:]
    size = grid.new_tensor([width, height])
    place = ((grid.detach() + 1) * (size / 2)).floor()
    column, row = torch.minimum(place.clamp(min=0), size - 1).long().unbind(-1)
    images, index = _paired(images, (row * width + column)[:, None])
    flat = _signed(images).flatten(2)
    values = flat.gather(2, index.flatten(2).expand(-1, flat.shape[1], -1)).unflatten(2, grid.shape[1:3])
    found = (grid[..., 0] > -2)[:, None]
    values = values & found if values.dtype == torch.bool else torch.where(found, values, 0)
    return values if values.dtype == images.dtype else values.view(images.dtype)


def sample(images: Tensor, grid: Tensor, mode: str) -> Tensor:
    """Resample images of any dtype with a grid, and keep their dtype."""
    if mode == "nearest" and not images.is_floating_point():
        return pick(images, grid)
    values, grid = _paired(images.to(grid.dtype), grid)
    pieces = 1
    if modes.readable_on_cpu(grid) and len(grid) == 1 and not values.requires_grad:
        pieces = next(n for n in range(min(torch.get_num_threads(), 8), 0, -1) if grid.shape[1] % n == 0)
    with modes.full_precision(grid):
        if pieces > 1:
            # On a CPU, grid_sample gives each thread whole images, so one image goes in as several strips.
            strips = grid.reshape(pieces, -1, *grid.shape[2:])
            out = grid_sample(values.expand(pieces, -1, -1, -1), strips, mode, align_corners=False)
            out = out.transpose(0, 1).reshape(1, images.shape[1], *grid.shape[1:3])
        else:
            out = _interpolate(values, grid, mode)
    return _like(out, images)


def _interpolate(images: Tensor, grid: Tensor, mode: str) -> Tensor:
    """Return ``grid_sample``. Its backward pass on a GPU is not deterministic, but that of its decomposition is."""
    if not grid.is_cpu and torch.are_deterministic_algorithms_enabled() and modes.differentiating(images, grid):
        return grid_sampler_2d(images, grid, MODES.index(mode))
    return grid_sample(images, grid, mode, align_corners=False)


def _like(values: Tensor, images: Tensor) -> Tensor:
    if images.is_floating_point():
        return values.to(images.dtype)
    if images.dtype == torch.bool:
        return values > 0.5
    limits = torch.iinfo(images.dtype)
    return values.round().clamp_(limits.min, limits.max).to(images.dtype)


def sample_depth(depth: Tensor, grid: Tensor, mode: str, ratios: Tensor | None) -> tuple[Tensor, Tensor]:
    """Resample depths, times ``ratios``, with a mask. Nothing is interpolated across a hole or a depth edge."""
    values = depth.to(grid.dtype)
    values = torch.where(measured(values), values, 0.0)
    out = sample(values, grid, "nearest")
    valid = out > 0
    if mode != "nearest":
        framed = pad(values.detach(), (1, 1, 1, 1), mode="replicate")
        is_smooth = max_pool2d(framed, 3, 1) < -MAX_DEPTH_RATIO * max_pool2d(-framed, 3, 1)
        out = torch.where(pick(is_smooth, grid), sample(values, grid, "bilinear"), out)
    return _like(out if ratios is None else out * ratios, depth), valid


def filled(images: Tensor, valid: Tensor, fill: float) -> Tensor:
    if not images.is_floating_point():
        low, high = (
            (0, 1) if images.dtype == torch.bool else (torch.iinfo(images.dtype).min, torch.iinfo(images.dtype).max)
        )
        if not low <= fill <= high or fill != int(fill):
            raise CalibrationError(f"An image of {images.dtype} cannot hold the fill value {fill}.")
    if images.dtype == torch.bool:
        return images | ~valid if fill else images & valid
    values = torch.where(valid, _signed(images), _signed(images.new_full((), fill)))
    return values if values.dtype == images.dtype else values.view(images.dtype)
