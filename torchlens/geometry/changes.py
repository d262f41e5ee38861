"""Deriving a camera by a resize, crop, flip, rotation or selection. The result is tied to the original or copied."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, get_args

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationWarning
from torchlens.geometry.intrinsics import Assembled, matrix_of
from torchlens.models.distortion import Distortion, Mirror
from torchlens.models.holding import Link
from torchlens.models.variants import Mirrored, Transposed
from torchlens.numerics import modes

Direction = Literal["horizontal", "vertical"]
DIRECTIONS = get_args(Direction)
# For each camera, the changes that have been warned of. Its copies share the set.
_WARNED: weakref.WeakKeyDictionary[nn.Module, set[str]] = weakref.WeakKeyDictionary()


class Change:
    """A new camera's values, as functions of the old one's."""

    method: str
    # Whether gradients reach the old camera when ``tied`` is not stated.
    keeps_graph: ClassVar[bool] = False
    keeps_aspect: ClassVar[bool] = True
    keeps_skew: ClassVar[bool] = True

    def image_size(self, camera: Any) -> tuple[int, int]:
        return camera.image_size

    def matrix(self, camera: Any) -> Tensor:
        raise NotImplementedError

    def alters(self, part: Any) -> bool:
        """Whether the distortion or the projection changes."""
        return False

    def reads_camera(self, part: Any) -> bool:
        """Whether ``coefficients`` takes the whole camera, and not only this part."""
        return False

    def form(self, part: Any) -> Any:
        """Return the module that takes the new coefficients."""
        return part

    def coefficients(self, part: Any) -> Tensor:
        return part.coefficients


def _moved(camera: Any, scale: Iterable[float], shift: Iterable[float], skew_sign: float = 1.0) -> Tensor:
    """K for pixels that are scaled, then shifted. A negative scale is a flip, which mirrors the rays too."""
    (fx, fy) = camera._focal().unbind(-1)
    (cx, cy) = camera.centre.unbind(-1)
    (sx, sy) = scale
    (dx, dy) = shift
    values = fx * abs(sx), fy * abs(sy), cx * sx + dx, cy * sy + dy, camera.skew * (abs(sx) * skew_sign)
    return matrix_of(torch.stack(values, -1))


@dataclass
class Resize(Change):
    size: tuple[int, int]
    method = "resize"
    keeps_aspect = False

    def image_size(self, camera: Any) -> tuple[int, int]:
        return self.size

    def matrix(self, camera: Any) -> Tensor:
        scale = [new / old for new, old in zip(self.size, camera.image_size)]
        return _moved(camera, scale, [(each - 1) / 2 for each in scale])


@dataclass
class Crop(Change):
    left: float
    top: float
    size: tuple[int, int]
    method = "crop"

    def image_size(self, camera: Any) -> tuple[int, int]:
        return self.size

    def matrix(self, camera: Any) -> Tensor:
        return _moved(camera, (1, 1), (-self.left, -self.top))


@dataclass
class Flip(Change):
    axis: int
    method: str = "flip"

    def matrix(self, camera: Any) -> Tensor:
        width, height = camera.image_size
        if self.axis == 0:
            return _moved(camera, (-1, 1), (width - 1, 0), -1.0)
        return _moved(camera, (1, -1), (0, height - 1), -1.0)

    def alters(self, part: Any) -> bool:
        return isinstance(part, Distortion) and len(part.names) > 0

    def form(self, part: Any) -> Any:
        if self.alters(part) and part.flipped_terms(self.axis) is None:
            return Mirrored(part, self.axis)
        return part

    def coefficients(self, part: Any) -> Tensor:
        terms = part.flipped_terms(self.axis) if self.alters(part) else None
        return _rearranged(part.coefficients, terms)


def _rearranged(values: Tensor, terms: Mirror | None) -> Tensor:
    if terms is None:
        return values
    return values[..., [index for index, _ in terms]] * values.new_tensor([sign for _, sign in terms])


@dataclass
class Transpose(Change):
    """Swapping x and y. With a flip, it makes a quarter turn."""

    has_skew: bool
    method = "rotate90"
    keeps_skew = False

    def image_size(self, camera: Any) -> tuple[int, int]:
        return camera.image_size[::-1]

    def matrix(self, camera: Any) -> Tensor:
        return matrix_of(torch.cat([camera._focal().flip(-1), camera.centre.flip(-1), 0 * camera.skew[..., None]], -1))

    def alters(self, part: Any) -> bool:
        return isinstance(part, Distortion) and (len(part.names) > 0 or self.has_skew)

    def _is_wrapped(self, part: Any) -> bool:
        return self.alters(part) and (self.has_skew or part.transposed_terms() is None)

    def form(self, part: Any) -> Any:
        return Transposed(part, self.has_skew) if self._is_wrapped(part) else part

    def reads_camera(self, part: Any) -> bool:
        return self.has_skew and isinstance(part, Distortion)

    def coefficients(self, part: Any) -> Tensor:
        if hasattr(part, "distortion"):
            lens, shear = part.distortion.coefficients, part.skew / part.focal[..., 0]
            batch = part.batch_shape
            return torch.cat([lens.expand(*batch, lens.shape[-1]), shear.expand(batch)[..., None]], -1)
        is_rearranged = self.alters(part) and not self._is_wrapped(part)
        return _rearranged(part.coefficients, part.transposed_terms() if is_rearranged else None)


@dataclass
class Select(Change):
    index: Any
    batch: tuple[int, ...]
    method = "select"
    keeps_graph = True

    def _picked(self, values: Tensor, dims: int) -> Tensor:
        values = values.expand(*self.batch, *values.shape[values.ndim - dims :])
        return values[self.index]

    def matrix(self, camera: Any) -> Tensor:
        return self._picked(camera.matrix, 2)

    def alters(self, part: Any) -> bool:
        return True

    def coefficients(self, part: Any) -> Tensor:
        return self._picked(part.coefficients, 1)


def arguments(camera: Any, change: Change, tied: bool | None) -> tuple[Any, ...]:
    """Return the constructor arguments of the derived camera."""

    def carried(function: Any, source: nn.Module, *originals: Tensor) -> Tensor | Link:
        if tied and not modes.transformed():
            return Link(function, source)
        from_outside = any(each.requires_grad and not isinstance(each, nn.Parameter) for each in originals)
        if tied is False or not (change.keeps_graph or from_outside or modes.transformed()):
            return function(source).detach()
        return function(source)

    def changed(part: Any) -> Any:
        if tied and not change.alters(part):
            return part
        source = camera if change.reads_camera(part) else part
        return change.form(part).with_coefficients(carried(change.coefficients, source, part.coefficients))

    matrix = carried(change.matrix, camera, camera.focal, camera.centre, camera.skew)
    # A stored skew is a parameter unless it is zero.
    is_kept = change.keeps_skew and camera.skew.grad_fn is None and not camera._linked
    assembled = Assembled(matrix, isinstance(camera.skew, nn.Parameter) if is_kept else None)
    return assembled, change.image_size(camera), changed(camera.distortion), changed(camera.projection)


def warn_on_backward(camera: nn.Module, copy: nn.Module, tensors: Iterable[Tensor], method: str) -> None:
    """Warn if a gradient reaches the copy. Training a copy by mistake would silently leave the camera as is."""
    warned = _WARNED[copy] = _WARNED.setdefault(camera, set())

    @torch.utils.hooks.unserializable_hook
    def warn(_: Tensor) -> None:
        if method not in warned:
            warned.add(method)
            warnings.warn(
                f"This gradient stops at a copy that {method}() made, and does not reach the camera that it was made "
                "from. Pass tied=True to train that camera, or tied=False if the copy is meant.",
                CalibrationWarning,
                stacklevel=1,
            )

    for tensor in tensors:
        if isinstance(tensor, nn.Parameter) and tensor.requires_grad and not tensor.is_inference():
            tensor.register_hook(warn)
