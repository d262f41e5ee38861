"""Resampling images with a grid."""

from typing import Literal, get_args

import torch
from torch import Tensor
from torch._decomp.decompositions import grid_sampler_2d
from torch.nn.functional import grid_sample, max_pool2d, pad

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.depth import DepthKind, measured
from torchlens.numerics import modes
from torchlens.numerics.points import require_same_device

# These are in the order of torch's numbers for them.
Interpolation = Literal["bilinear", "nearest", "bicubic"]
MODES = get_args(Interpolation)
ImageKind = Literal["image", "labels", DepthKind]
KINDS = get_args(ImageKind)
# Depths are blended only where the largest around a pixel is within this factor of the least.
MAX_DEPTH_RATIO = 1.05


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
    column, row = (
        ((place + 1) * (side / 2)).floor().clamp(0, side - 1).long()
        for place, side in zip(grid.detach().unbind(-1), (width, height))
    )
    images, index = _paired(images, (row * width + column)[:, None])
    flat = _signed(images).flatten(2)
    values = flat.gather(2, index.flatten(2).expand(-1, flat.shape[1], -1)).unflatten(2, grid.shape[1:3])
    found = (grid[..., 0] > -2)[:, None]
    values = values & found if values.dtype == torch.bool else torch.where(found, values, 0)
    return values if values.dtype == images.dtype else values.view(images.dtype)


def sample(images: Tensor, grid: Tensor, mode: str) -> Tensor:
    """Resample images of any dtype with a grid, and keep their dtype."""
    if mode == "nearest" and not images.is_floating_point():
        return _in_layout_of(images, pick(images, grid))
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
    return _in_layout_of(images, _like(out, images))


def _in_layout_of(images: Tensor, result: Tensor) -> Tensor:
    """Keep ``channels_last``, which ``grid_sample`` does not."""
    is_channels_last = not modes.transformed() and images.shape[1] > 1 and images.stride(1) == 1
    return result.contiguous(memory_format=torch.channels_last) if is_channels_last else result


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
