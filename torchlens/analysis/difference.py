"""How two cameras differ, in pixels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.analysis import directions
from torchlens.errors import CalibrationError, require_type
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.numerics.devices import exact_matmul, follows_its_inputs

GRID = (65, 49)


@dataclass(frozen=True)
class Difference:
    """The difference of two cameras: where the second one projects the rays of the first one's pixels.

    Attributes:
        pixels: A grid ``(H, W, 2)`` over the first camera's image.
        offsets: The second camera's pixel minus the first one's, ``(H, W, 2)``.
        valid: ``(H, W)``, true where both cameras have an answer.
        lost: The share of the first camera's rays that the second cannot project.
        rotation: The vector, in radians, that takes the first camera's rays to the second's.
    """

    pixels: Tensor
    offsets: Tensor
    valid: Tensor
    lost: float
    rotation: Tensor

    @property
    def errors(self) -> Tensor:
        """The lengths ``(N,)`` of the valid offsets, in pixels."""
        return self.offsets.norm(dim=-1)[self.valid]

    @property
    def worst(self) -> float:
        """The largest error, in pixels."""
        return float(self.errors.max())

    @property
    def mean(self) -> float:
        """The mean error, in pixels."""
        return float(self.errors.mean())

    @property
    def degrees(self) -> float:
        """The angle of ``rotation``, in degrees."""
        return math.degrees(self.rotation.norm())

    def __repr__(self) -> str:
        return f"Difference({self})"

    def __str__(self) -> str:
        text = f"worst {self.worst:.3g} px, mean {self.mean:.3g} px, median {self.errors.median():.3g} px"
        if self.degrees > 1e-9:
            vector = ", ".join(f"{value:.6g}" for value in self.rotation.tolist())
            text += f", after a rotation of {self.degrees:.3g} degrees (vector {vector} in radians)"
        else:
            text += ", with no rotation"
        return text + (f"; {100 * self.lost:.2g}% of the rays have no pixel in the second camera" if self.lost else "")


def measure(first: Camera, second: Camera, rotation: Tensor, grid: tuple[int, int] = GRID) -> Difference:
    pixels = first.pixel_grid(*grid)
    rays, has_ray = first.unproject(pixels)
    moved, seen = second.project(exact_matmul(rays, rotation.T))
    valid = has_ray & seen
    if not valid.any():
        raise CalibrationError("The two cameras have no ray in common.")
    lost = 1 - int(valid.sum()) / int(has_ray.sum())
    return Difference(pixels, (moved - pixels) * valid[..., None], valid, lost, rotations.to_vector(rotation))


@follows_its_inputs
@torch.no_grad()
def diff(first: Camera, second: Camera, *, align: bool = True, radius: float = 1.0) -> Difference:
    """Compare two cameras of any models, pixel by pixel over the whole image.

    Args:
        first: A single camera.
        second: Another one of the same image size.
        align: Remove the rotation that best matches the two, since any pose would absorb it.
        radius: The part of the image that this rotation is fitted in, as a share of the half diagonal. Lower it if the
            cameras are extrapolated in the corners.

    Returns:
        The differences in pixels, with their mean and their worst value.

    Raises:
        CalibrationError: If the image sizes differ, or if ``radius`` leaves too few pixels.

    Examples:
        >>> first = tl.Camera.from_model("brown", (640, 480), fx=500, k1=-0.2)
        >>> second = first.with_values({"cx": 321.5})  # The principal point moves by two pixels.
        >>> round(tl.analysis.diff(first, second, align=False).worst, 6)
        2.0
    """
    require_type("first", first, Camera)
    require_type("second", second, Camera)
    if first.image_size != second.image_size:
        raise CalibrationError(
            f"The cameras are for different images, {first.image_size} and {second.image_size}. Resize one first "
            "(scale=true on the command line)."
        )
    first, second = directions.precise(first), directions.precise(second).to(first.focal.device)
    plain = measure(first, second, torch.eye(3).to(first.focal))
    if not align:
        return plain
    middle = plain.pixels[-1, -1] / 2
    near = plain.valid & ((plain.pixels - middle).norm(dim=-1) <= radius * middle.norm() * (1 + 1e-9))
    if near.sum() < 3:
        raise CalibrationError(f"radius={radius} leaves too few pixels to align the cameras by.")
    pixels = plain.pixels[near]
    return measure(
        first,
        second,
        directions.align(second, second.vector()[None], first.unproject(pixels)[0], pixels)[0][0],
    )
