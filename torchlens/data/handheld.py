"""What changes from view to view when the camera or the board is held in the hand."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera


@dataclass(frozen=True)
class Handheld:
    """The standard deviations of the errors of a hand-held capture. The defaults are typical of real sets.

    Attributes:
        bend: The size of the board's fixed quadratic bends, as a share of its half-width.
        offsets: The printing error of each point, in the same unit. Rendered photographs do not show it.
        flex: The size of the further quadratic bends that the board has in each view, in the same unit.
        shear: The shear of each image, as a rolling shutter gives it.
        focus: The change of each view's focal length, as a share of it.
        stabiliser: The shift of each view's principal point, as a share of the image's width.
    """

    bend: float = 0.007
    offsets: float = 0.0007
    flex: float = 0.0015
    shear: float = 0.001
    focus: float = 0.003
    stabiliser: float = 0.003

    def __post_init__(self) -> None:
        for field in fields(self):
            size = getattr(self, field.name)
            if isinstance(size, bool) or not isinstance(size, int | float) or not 0 <= size <= 0.1:
                raise CalibrationError(f"handheld's {field.name} must be a share from 0 to 0.1, not {size!r}.")


def as_handheld(handheld: object) -> Handheld | None:
    """Return the sizes that a ``handheld`` argument stands for: None, True, False, or the sizes themselves."""
    if handheld is None or isinstance(handheld, bool):
        return Handheld() if handheld else None
    if not isinstance(handheld, Handheld):
        raise CalibrationError(f"handheld is true, false or a tl.Handheld, not {handheld!r}.")
    return handheld


class BoardErrors(NamedTuple):
    """One draw of a board's errors, in the target's unit."""

    centre: Tensor  # (3,)
    half_size: Tensor  # (2,)
    bends: Tensor  # (V, 3): the fixed bends plus each view's own
    offsets: Tensor  # (N, 3)

    @classmethod
    def draw(cls, sizes: Handheld, points: Tensor, views: int, generator: torch.Generator) -> "BoardErrors":
        low, high = points.aminmax(dim=0)
        half_size = (high - low)[:2] / 2
        width = float(half_size.max())
        bends = _normal(generator, 1, 3) * sizes.bend + _normal(generator, views, 3) * sizes.flex
        offsets = _normal(generator, *points.shape) * sizes.offsets
        return cls((low + high) / 2, half_size.clamp(min=1e-9 * width), bends * width, offsets * width)

    def bulge(self, points: Tensor) -> Tensor:
        """Return how far the bends move nominal points ``(N, 3)`` in each view, or ``(..., 3)`` if there is one."""
        x, y = ((points - self.centre)[..., :2] / self.half_size).unbind(-1)
        terms = torch.stack([1.5 * x * x - 0.5, x * y, 1.5 * y * y - 0.5], -1)
        heights = torch.tensordot(self.bends, terms, ([-1], [-1]))
        return torch.nn.functional.pad(heights[..., None], (2, 0))


def draw_cameras(sizes: Handheld, camera: Camera, views: int, generator: torch.Generator) -> Tensor:
    """Return the parameter vectors ``(V, P)`` that the camera has in each view."""
    focus, shear, *shift = _normal(generator, 4, views)
    values = camera.vector().detach().repeat(views, 1)
    values[:, :2] *= (sizes.focus * focus[:, None]).exp()
    values[:, 2:4] += sizes.stabiliser * camera.image_size[0] * torch.stack(shift, 1)
    values[:, 4] += sizes.shear * values[:, 1] * shear
    return values


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
