"""The projection uncertainty over the image, in a few numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.monotonicity import MONOTONICITY
from torchlens.errors import listed
from torchlens.geometry.camera import Camera


@dataclass(frozen=True)
class AccuracyOptions:
    """When a part of the image counts as unreliable.

    Attributes:
        grid: The pixels at which the uncertainty is evaluated, across and down.
        unreliable_share: A pixel is unreliable if its uncertainty passes this share of the diagonal, and one pixel.
        unreliable_rms: It must also pass this many times the RMS reprojection error, which more views cannot lower.
        unreliable_ratio: And it must pass this many times the median uncertainty at the observed points, of which
            ``max_observed`` are used. Views at the border cannot lower that either, if the camera is held in the hand.
        max_usual_share: That last condition holds only up to this share of the diagonal.
        max_unreliable_area: There is a warning if more than this share of the image is unreliable.
        max_uncertainty: There is also one if any pixel's uncertainty passes this share of the diagonal.
    """

    grid: tuple[int, int] = (25, 19)
    unreliable_share: float = 1e-3
    unreliable_rms: float = 3.0
    unreliable_ratio: float = 3.0
    max_observed: int = 100
    max_usual_share: float = 2.5e-3
    max_unreliable_area: float = 0.08
    max_uncertainty: float = 5e-3


ACCURACY = AccuracyOptions()
REGIONS = ("top left", "top", "top right", "left", "centre", "right", "bottom left", "bottom", "bottom right")


def region(pixel: Tensor, size: tuple[int, int]) -> str:
    column, row = (min(max(int(3 * place / side), 0), 2) for place, side in zip(pixel.tolist(), size))
    return REGIONS[3 * row + column]


def in_pixels(value: float) -> str:
    return f"{value:.2g} px" if value < 99 else f"{value:,.0f} px"


@torch.no_grad()
def _grid(camera: Camera, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return a grid's valid pixels ``(N, 2)``, and which of them surely lie in a fisheye's image circle."""
    pixels = torch.cat([camera.pixel_grid(*ACCURACY.grid).flatten(0, 1).to(seen), seen])
    rays, valid = camera.unproject(pixels)
    count = len(pixels) - len(seen)
    in_circle = rays[:, 2] >= min(math.cos(MONOTONICITY.image_circle), float(rays[count:, 2].min()))
    valid[count:] = False
    valid[count] = True  # One observed pixel is always included, so that the result is never empty.
    return pixels[valid], in_circle[valid]


def image_circle_pixels(camera: Camera, seen: Tensor) -> Tensor:
    pixels, in_circle = _grid(camera, seen)
    return pixels[in_circle]


class Accuracy(NamedTuple):
    """The projection uncertainty over the image, in pixels.

    The corners of a fisheye image may be dark. So the part that is over 90 degrees off the axis, and further off than
    every point, is called the rim, and has figures of its own.

    Attributes:
        median: The median uncertainty.
        most: The 90th percentile.
        worst: The maximum.
        limit: The uncertainty above which a pixel is unreliable.
        guessed: The share of the image that is unreliable.
        where: The regions that have unreliable pixels, the worst first; or else the region of the worst pixel.
        rim: The rim's share of the image.
        rim_worst: The maximum in the rim.
        far_off: The uncertainty that no pixel should reach.
    """

    median: float
    most: float
    worst: float
    limit: float
    guessed: float
    where: tuple[str, ...]
    rim: float
    rim_worst: float
    far_off: float

    @classmethod
    @torch.no_grad()
    def from_uncertainty(
        cls, camera: Camera, seen: Tensor, rms: float, uncertainty: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> "Accuracy":
        pixels, in_circle = _grid(camera, seen)
        observed = seen[: ACCURACY.max_observed]
        everywhere, among_points = uncertainty(torch.cat([pixels, observed]))[0].split([len(pixels), len(observed)])
        errors, order = everywhere[in_circle].sort(descending=True)
        diagonal = math.hypot(*camera.image_size)
        usual = min(ACCURACY.unreliable_ratio * float(among_points.median()), ACCURACY.max_usual_share * diagonal)
        limit = max(ACCURACY.unreliable_share * diagonal, 1.0, ACCURACY.unreliable_rms * rms, usual)
        unreliable = int((errors > limit).sum())
        return cls(
            median=float(errors.median()),
            most=float(errors.quantile(0.9)),
            worst=float(errors[0]),
            limit=limit,
            guessed=unreliable / len(errors),
            where=tuple(
                dict.fromkeys(region(p, camera.image_size) for p in pixels[in_circle][order[: max(unreliable, 1)]])
            ),
            rim=1 - len(errors) / len(pixels),
            rim_worst=float((everywhere * ~in_circle).max()),
            far_off=ACCURACY.max_uncertainty * diagonal,
        )

    def __str__(self) -> str:
        text = (
            f"The projection uncertainty is {in_pixels(self.median)} at the median, and under {in_pixels(self.most)} "
            f"over 90% of the image. It is largest at the {self.where[0]}, where it is {in_pixels(self.worst)}."
        )
        if self.rim_worst > self.worst:
            text += f" That leaves out the outer {self.rim:.0%} of the image, where it is {in_pixels(self.rim_worst)}."
        return text

    def warning(self) -> str | None:
        """Return a warning if too much of the image is unreliable, and else None."""
        if self.guessed > ACCURACY.max_unreliable_area or self.worst > self.far_off:
            part = f"{self.guessed:.0%} of the image" if self.guessed >= 0.02 else "a corner of the image"
            return (
                f"The calibration is unreliable in {part}, where the error may be {self.limit:.2g} to "
                f"{in_pixels(self.worst)}. Add tilted views that reach the border at the {listed(self.where[:4])}."
            )
        if self.rim_worst > self.far_off:
            return (
                "The calibration is unreliable at the image's rim, over 90 degrees off the axis, where the error may "
                f"be {in_pixels(self.rim_worst)}. That is harmless if the rim is dark; otherwise add views there."
            )
        return None
