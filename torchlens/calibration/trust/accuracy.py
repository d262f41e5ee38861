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
def lit_pixels(camera: Camera, seen: Tensor) -> Tensor:
    """A grid over the image ``(N, 2)``, less pixels with no ray and those in what may be a fisheye's dark corners."""
    pixels = camera.pixel_grid(*GRID).flatten(0, 1)
    rays, valid = camera.unproject(torch.cat([pixels, seen.to(pixels)]))
    count = len(pixels)
    least = min(math.cos(LIT), float(rays[count:, 2].min()))
    lit = valid[:count] & (rays[:count, 2] >= least)
    return pixels[lit] if lit.any() else seen[:1]


class Accuracy(NamedTuple):
    """The uncertainty of the image's lit part, in pixels."""

    median: float
    most: float  # nine tenths of the image are at least this good
    worst: float
    limit: float  # past which a pixel counts as a guess
    guessed: float  # the share of the image that is
    where: tuple[str, ...]  # the regions that hold guesses, the worst first; or else the one with the worst pixel
    doubtful: bool

    @classmethod
    @torch.no_grad()
    def of(
        cls, camera: Camera, seen: Tensor, rms: float, uncertainty: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> "Accuracy":
        pixels, diagonal = lit_pixels(camera, seen), math.hypot(*camera.image_size)
        errors, order = uncertainty(pixels)[0].sort(descending=True)
        limit, worst = max(GUESS * diagonal, 1.0, NOISY * rms), float(errors[0])
        guesses = int((errors > limit).sum())
        where = dict.fromkeys(region(pixel, camera.image_size) for pixel in pixels[order[: max(guesses, 1)]])
        share = guesses / len(errors)
        doubtful = share > MUCH or worst > FAR_OFF * diagonal
        return cls(float(errors.median()), float(errors.quantile(MOST)), worst, limit, share, tuple(where), doubtful)

    def __str__(self) -> str:
        return (
            f"The camera is good to {_rounded(self.most)} px over {MOST:.0%} of the image: {_rounded(self.median)} px "
            f"at the median, and {_rounded(self.worst)} px at worst, at the {self.where[0]}."
        )

    def warning(self) -> str:
        part = f"{self.guessed:.0%} of the image is" if self.guessed >= 0.02 else "The very corners are"
        return (
            f"{part} a guess: the camera may be over {self.limit:.2g} px off there, and {_rounded(self.worst)} px at "
            f"worst. Add views with the target at the {listed(self.where[:4])}, "
            "tilted and reaching the image's edge."
        )


def _rounded(value: float) -> str:
    return f"{value:.2g}" if value < 99 else f"{value:,.0f}"
