"""How far points are from the images of straight lines, as a differentiable loss."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.numerics import modes
from torchlens.numerics.devices import follows_its_inputs
from torchlens.numerics.points import as_input

# A pixel and its four neighbours, for central differences.
_STEP = 0.25
_STENCIL = [[0, 0], [_STEP, 0], [-_STEP, 0], [0, _STEP], [0, -_STEP]]
_ITERATIONS = 3


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1)


def _distances(rays: Tensor, slopes: Tensor, line: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a plane to each line's rays ``(N, 3)``, whose derivatives by the pixel are ``slopes`` ``(N, 2, 3)``."""
    count = int(line.max()) + 1

    def total(values: Tensor) -> Tensor:
        kept = values * valid.view(-1, *[1] * (values.ndim - 1))
        return values.new_zeros(count, *values.shape[1:]).index_add(0, line, kept)

    moments = total(rays[:, :, None] * rays[:, None]).detach()
    strengths, axes = (part.to(rays) for part in torch.linalg.eigh(moments.cpu()))
    is_line = (total(torch.ones_like(rays[:, 0])) >= 3) & (strengths[:, 1] > 1e-13 * strengths[:, 2])
    normals, middles = axes[..., 0], axes[..., 2]

    def radians_per_pixel() -> Tensor:
        return _dot(slopes, normals[line, None]).square().sum(-1).clamp(min=1e-24).sqrt()

    # The eigenvector is only the start, since its derivative is unstable. Least squares in pixels follows.
    for _ in range(_ITERATIONS):
        along = torch.linalg.cross(normals, middles)
        frames = torch.stack([along, torch.linalg.cross(along, normals), normals], 1)
        rows = _dot(frames[line], rays[:, None]) / radians_per_pixel()[:, None]
        products = total(rows[:, :2, None] * rows[:, None])
        products = torch.where(is_line[:, None, None], products, torch.eye(2, 3, device=rays.device))
        tilt = torch.linalg.solve_ex(products[..., :2], products[..., 2])[0]
        normals = nn.functional.normalize(normals - (tilt[..., None] * frames[:, :2]).sum(1), dim=-1)
    valid = valid & is_line[line]
    return torch.where(valid, _dot(rays, normals[line]) / radians_per_pixel(), 0.0), valid


class Straightness(nn.Module):
    """A loss for straight lines: each point's distance from the image of the 3-D line that fits best.

    It needs no labels but which points share a line. It is measured in the pixels of the distorted image, so a lens
    cannot lower it by shrinking the scene. It says nothing about the focal length.
    """

    @follows_its_inputs
    def forward(self, camera: Camera, pixels: Any, line_ids: Any) -> tuple[Tensor, Tensor]:
        """Return the distances, which are differentiable in the camera and the pixels.

        Args:
            camera: One camera, or a batch of B.
            pixels: ``(N, 2)``, or ``(B, N, 2)`` for a batch of images.
            line_ids: Integers ``(N,)`` or ``(B, N)``. Points of one image with the same number are on one line, and a
                negative number marks padding.

        Returns:
            The distances ``(..., N)`` in pixels, signed by the side of the line, and which are valid. A point with no
            ray, padding, and a line of under three points are invalid, and have a distance of zero.

        Raises:
            CalibrationError: If the shapes do not match, or if ``line_ids`` are not integers.
        """
        pixels = as_input("camera", camera.focal, pixels)
        line_ids = torch.as_tensor(line_ids, device=pixels.device)
        shapes = f"got {tuple(pixels.shape)} and {tuple(line_ids.shape)}"
        if (
            pixels.ndim not in (2, 3)
            or pixels.shape[-1] != 2
            or line_ids.shape not in (pixels.shape[:-1], pixels.shape[-2:-1])
        ):
            raise CalibrationError(f"pixels are (N, 2) or (B, N, 2), and line_ids (N,) or (B, N); {shapes}.")
        if line_ids.is_floating_point():
            raise CalibrationError(f"line_ids must be integers, not {line_ids.dtype}.")
        if camera.batch_shape and pixels.ndim == 2:
            pixels = pixels.expand(*camera.batch_shape, -1, -1)
        shape, dtype = pixels.shape[:-1], modes.working_dtype(pixels)
        if pixels.numel() == 0:
            return pixels[..., 0], pixels[..., 0] > 0

        # Differences of neighbouring rays need float64.
        with modes.full_precision(pixels):
            exact = pixels.double()
            rays, valid = camera.unproject(exact[..., None, :] + exact.new_tensor(_STENCIL))
            rays, valid = rays.double().reshape(-1, len(_STENCIL), 3), valid.all(-1).flatten()
            slopes = (rays[:, 1::2] - rays[:, 2::2]) / (2 * _STEP)
            ids = line_ids.expand(shape).reshape(-1, shape[-1])
            own = ids.unique(return_inverse=True)[1]
            images = torch.arange(len(ids), device=ids.device)[:, None]
            line = (own * len(ids) + images).flatten().unique(return_inverse=True)[1]
            distances, valid = _distances(rays[:, 0], slopes, line, valid & (ids.flatten() >= 0))
        return distances.view(shape).to(dtype), valid.view(shape)
