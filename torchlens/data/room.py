"""Photographs of a room, whose walls have rectangular panels and curved clutter. Its straight edges are exact."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlens.data.rendering import sample_offsets
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera

_TEXELS = 1536
_HALF_SIZE = (1.0, 0.7, 1.2)
_PANELS, _CURVES = 14, 14


def _wall(random: np.random.Generator, level: int, panels: int, curves: int) -> np.ndarray:
    from PIL import Image, ImageDraw

    wall = Image.new("L", (_TEXELS, _TEXELS), level)
    pen = ImageDraw.Draw(wall)
    for is_panel in random.permutation([True] * panels + [False] * curves):
        shade = int(random.integers(30, 230))
        centre = random.uniform(0.05, 0.95, 2)
        if is_panel:
            half = random.permutation([random.uniform(0.08, 0.4), random.uniform(0.015, 0.1)])
            pen.rectangle((np.concatenate([centre - half, centre + half]) * _TEXELS).round().tolist(), shade)
            continue
        # An oval whose outline has gentle waves, like a plant, a lamp or a cushion.
        angles = np.linspace(0, 2 * math.pi, 400)
        radii = 1 + random.uniform(0, 0.15) * np.sin(random.integers(2, 6) * angles + random.uniform(0, 7))
        outline = (radii * (np.cos(angles) + 1j * random.uniform(0.5, 1) * np.sin(angles))) * random.uniform(0.03, 0.14)
        outline = (outline * np.exp(1j * random.uniform(0, 7)) + complex(*centre)) * _TEXELS
        pen.polygon(list(zip(outline.real, outline.imag)), shade)
    return np.array(wall)


def _shades(walls: Tensor, origin: Tensor, directions: Tensor) -> Tensor:
    """Return the grey level that each ray ``(3, H, W)`` meets, in a room that reaches from -1 to 1."""
    origin = origin[:, None, None]
    x, y, z = directions.abs() / (1 - origin * directions.sign())
    nearness = torch.maximum(torch.maximum(x, y), z).clamp(min=1e-9)
    hit_x, hit_y, hit_z = ((origin + directions / nearness + 1) * (_TEXELS / 2)).clamp(0, _TEXELS - 1).int()
    on_x, on_y = x == nearness, y == nearness
    row, column = torch.where(on_x, hit_z, hit_x), torch.where(on_y & ~on_x, hit_z, hit_y)
    wall = torch.where(on_x, directions[0] > 0, torch.where(on_y, 2 + (directions[1] > 0), 4 + (directions[2] > 0)))
    return walls.take((wall * _TEXELS + row) * _TEXELS + column)


@torch.no_grad()
def photograph_room(camera: Camera, views: int, samples: int, clutter: float, seed: int) -> list[Tensor]:
    """Render the irradiance ``(H, W)`` from random places in one room. ``clutter`` is the share of curved shapes."""
    random = np.random.default_rng(seed)
    curves = round((_PANELS + _CURVES) * clutter)
    # With nothing but curves, the walls are alike, so that the room's corners do not show either.
    levels = [125] * 6 if clutter == 1 else [90, 150, 190, 70, 120, 170]
    walls = torch.from_numpy(np.stack([_wall(random, level, _PANELS + _CURVES - curves, curves) for level in levels]))
    origins = torch.from_numpy(random.uniform(-0.45, 0.45, (views, 3))).float()
    pitch, yaw, roll = (random.uniform(-limit, limit, views) for limit in (0.6, math.pi, 0.3))
    about_x, about_y, about_z = (
        rotations.to_matrix(torch.from_numpy(np.outer(angle, axis)))
        for angle, axis in zip((pitch, yaw, roll), np.eye(3))
    )
    to_room = (about_y @ about_x @ about_z).float() / torch.tensor(_HALF_SIZE)[:, None]

    fast = camera.with_values({}).float()
    grid = fast.pixel_grid()
    images = [torch.zeros(grid.shape[:2]) for _ in range(views)]
    for offset in sample_offsets(samples):
        rays, valid = fast.unproject(grid + offset)
        rays = rays.permute(2, 0, 1).contiguous()
        is_lit = valid & (rays[2] > math.cos(math.radians(105)))
        for image, origin, rotation in zip(images, origins, to_room):
            image += _shades(walls, origin, torch.tensordot(rotation, rays, 1)) * is_lit / samples
    return images
