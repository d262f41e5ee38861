"""Choosing the pinhole camera of an undistorted image, as OpenCV's ``getOptimalNewCameraMatrix`` does."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import torch
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.camera import Camera, checked_size
from torchlens.geometry.field import farthest_valid
from torchlens.models.holding import freeze_like

Framing = Literal["same", "keep_all", "no_border", "centred"]
FRAMINGS = get_args(Framing)
# Degrees off the axis. A pinhole image that goes further is mostly its own stretched edge.
WIDEST = 70.0
_PER_SIDE = 257


def same_matrix(camera: Camera) -> Tensor:
    """Return K with the focal length at the optical axis, which for some projections differs from fx."""
    scale = camera._axis_scale()
    return camera.matrix * torch.stack([scale, scale, torch.ones_like(scale)], -1)[..., None, :]


def _outline(size: Sequence[int], like: Tensor) -> Tensor:
    steps = torch.linspace(0, 1, _PER_SIDE, dtype=like.dtype, device=like.device)
    sides = [(steps, steps * 0), (steps, steps * 0 + 1), (steps * 0, steps), (steps * 0 + 1, steps)]
    return torch.cat([torch.stack(side, -1) for side in sides]) * (like.new_tensor(size) - 1)


def pinhole_for(camera: Camera, framing: Framing = "same", image_size: Sequence[int] | None = None) -> Camera:
    """Return a camera without distortion that has the same optical axis.

    ``"same"`` keeps the focal length and principal point, as ``cv2.undistort`` does. ``"keep_all"``
    holds every pixel that has a ray, up to 70 degrees off the axis. ``"no_border"`` is the widest
    view about the principal point in which every pixel is valid. ``"centred"`` keeps the focal
    length, with the principal point in the middle of the image and no skew.
    """
    if framing not in FRAMINGS:
        raise unknown("output", framing, FRAMINGS)
    size = camera.image_size if image_size is None else checked_size(image_size)
    matrix = same_matrix(camera)
    same = Camera(matrix, camera.image_size)
    for tensor in same._tensors():
        freeze_like(tensor, matrix)
    same = same.resize(size)
    return same if framing == "same" else _fitted(camera, framing, same)


@torch.no_grad()
def _fitted(camera: Camera, framing: Framing, same: Camera) -> Camera:
    size = same.image_size
    if camera.batch_shape:
        each = [pinhole_for(camera.select(n), framing, size).matrix for n in range(camera.batch_shape[0])]
        return Camera(torch.stack(each), size)
    focal = same_matrix(camera).diagonal()[:2]
    centre = same.centre
    limit = math.tan(math.radians(WIDEST))
    extent = focal.new_tensor(size) - 1
    if framing == "centred":
        focal = same.focal
        centre = extent / 2
    elif framing == "keep_all":
        rays = camera.unproject(
            farthest_valid(camera.unproject, camera.centre, _outline(camera.image_size, focal)[None])[0]
        )[0]
        plane = rays[:, :2] / torch.maximum(rays[:, 2:], rays[:, :2].norm(dim=-1, keepdim=True) / limit)
        low, high = plane.aminmax(dim=0)
        focal = focal * (extent / (focal * (high - low))).min()
        centre = extent / 2 - focal * (low + high) / 2
    else:
        plane = (_outline(size, focal) - centre) / focal
        low = plane.new_zeros(())
        high = limit / plane.norm(dim=-1).max()
        for _ in range(4):
            zooms = torch.lerp(low, high, torch.linspace(0, 1, 33, dtype=plane.dtype, device=plane.device))
            pixels, valid = camera.project(torch.nn.functional.pad(plane * zooms[:, None, None], (0, 1), value=1.0))
            inside = valid & ((pixels >= 0) & (pixels <= pixels.new_tensor(camera.image_size) - 1)).all(-1)
            good = int(inside.all(1).cumprod(0).sum())
            if good == 0:
                raise CalibrationError(
                    "The principal point is outside the image, so no view about it is whole. Use 'keep_all'."
                )
            low, high = zooms[good - 1], zooms[min(good, 32)]
        focal = focal / low
    (fx, fy), (cx, cy) = focal.tolist(), centre.tolist()
    return Camera(focal.new_tensor([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), size)
