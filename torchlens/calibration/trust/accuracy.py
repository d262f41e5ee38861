"""How good a camera is, in pixels, and over what part of the image."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.trust.folds import LIT
from torchlens.errors import listed
from torchlens.geometry.camera import Camera

GRID = (25, 19)
MOST = 0.9
# A pixel is a guess if its uncertainty passes this share of the diagonal, a pixel, and this many times the fit's RMS.
GUESS, NOISY = 1e-3, 3.0
# A camera is doubtful if this share of its image is a guess, or if any of it is unsure by this share of the diagonal.
MUCH, FAR_OFF = 0.08, 5e-3
REGIONS = ("top left", "top", "top right", "left", "centre", "right", "bottom left", "bottom", "bottom right")


def region(pixel: Tensor, size: tuple[int, int]) -> str:
    column, row = (min(max(int(3 * place / side), 0), 2) for place, side in zip(pixel.tolist(), size))
    return REGIONS[3 * row + column]


@torch.no_grad()
def _grid(camera: Camera, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The pixels of a grid that have rays ``(N, 2)``, and which are not in what may be a fisheye's dark corners."""
    pixels = torch.cat([camera.pixel_grid(*GRID).flatten(0, 1).to(seen), seen])
    rays, valid = camera.unproject(pixels)
    count = len(pixels) - len(seen)
    lit = rays[:, 2] >= min(math.cos(LIT), float(rays[count:, 2].min()))
    # One seen pixel is always among them, so that there is something to judge.
    valid[count], valid[count + 1 :] = True, False
    return pixels[valid], lit[valid]


def lit_pixels(camera: Camera, seen: Tensor) -> Tensor:
    pixels, lit = _grid(camera, seen)
    return pixels[lit]


class Accuracy(NamedTuple):
    """The uncertainty of the image, in pixels.

    A fisheye's corners may be dark. So the part that is over 90 degrees off the axis, and further off than every point,
    is the ``rim``, and has figures of its own.
    """

    median: float
    most: float  # nine tenths of the image are at least this good
    worst: float
    limit: float  # past which a pixel counts as a guess
    guessed: float  # the share of the image that is
    where: tuple[str, ...]  # the regions that hold guesses, the worst first; or else the one with the worst pixel
    rim: float  # its share of the image
    rim_worst: float
    far_off: float  # no pixel should be this unsure

    @classmethod
    @torch.no_grad()
    def of(
        cls, camera: Camera, seen: Tensor, rms: float, uncertainty: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> "Accuracy":
        (pixels, lit), diagonal = _grid(camera, seen), math.hypot(*camera.image_size)
        everywhere, limit = uncertainty(pixels)[0], max(GUESS * diagonal, 1.0, NOISY * rms)
        errors, order = everywhere[lit].sort(descending=True)
        guesses = int((errors > limit).sum())
        where = dict.fromkeys(region(pixel, camera.image_size) for pixel in pixels[lit][order[: max(guesses, 1)]])
        return cls(
            median=float(errors.median()),
            most=float(errors.quantile(MOST)),
            worst=float(errors[0]),
            limit=limit,
            guessed=guesses / len(errors),
            where=tuple(where),
            rim=1 - len(errors) / len(pixels),
            rim_worst=float((everywhere * ~lit).max()),
            far_off=FAR_OFF * diagonal,
        )

    def __str__(self) -> str:
        said = (
            f"The camera is good to {_rounded(self.most)} px over {MOST:.0%} of the image: {_rounded(self.median)} px "
            f"at the median, and {_rounded(self.worst)} px at worst, at the {self.where[0]}."
        )
        if self.rim_worst > self.worst:
            said += f" That leaves out the {self.rim:.0%} at its rim, where it reaches {_rounded(self.rim_worst)} px."
        return said

    def warning(self) -> str | None:
        if self.guessed > MUCH or self.worst > self.far_off:
            part = f"{self.guessed:.0%} of the image is" if self.guessed >= 0.02 else "The very corner is"
            return (
                f"{part} a guess: the camera may be over {self.limit:.2g} px off there, and {_rounded(self.worst)} px "
                f"at worst. Add views with the target at the {listed(self.where[:4])}, tilted and reaching the edge."
            )
        if self.rim_worst > self.far_off:
            return (
                f"The image's rim, beyond the points and over 90 degrees off the axis, is a guess, by up to "
                f"{_rounded(self.rim_worst)} px. That is harmless if it is dark; otherwise add views there."
            )
        return None


def _rounded(value: float) -> str:
    return f"{value:.2g}" if value < 99 else f"{value:,.0f}"
