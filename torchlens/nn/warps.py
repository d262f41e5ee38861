"""Images from one camera to another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.framing import pinhole_for
from torchlens.models.coefficients import hold
from torchlens.nn.sampling import sample, sampling_dtype, sampling_grid
from torchlens.numerics import modes
from torchlens.numerics.points import as_tensor

MODES = ("bilinear", "nearest", "bicubic")


class _Cache(NamedTuple):
    structure: list[Any]
    values: list[Tensor]
    grid: Tensor
    valid: Tensor


class _Grid(nn.Module):
    """The sampling grid as a function of its cameras' tensors. A missing camera is the other's pinhole."""

    rotation: Tensor | None

    def __init__(self, source: Camera | None, target: Camera | None, rotation: Any, size: Sequence[int] | None) -> None:
        super().__init__()
        self.source, self.target, self.size = source, target, size
        if rotation is None:
            self.rotation = None
            return
        rotation = as_tensor(rotation, torch.float64)
        if rotation.shape[-2:] != (3, 3) and (rotation.ndim not in (1, 2) or rotation.shape[-1] != 3):
            raise CalibrationError(
                f"A rotation is a vector (3,) or a matrix (3, 3), or a batch, got {tuple(rotation.shape)}."
            )
        if rotation.shape[-2:] == (3, 3) and modes.readable(rotation):
            gram = rotation.detach().mT @ rotation.detach()
            if (gram - torch.eye(3).to(gram)).abs().max() > 1e-3:
                raise CalibrationError(
                    "The 3 x 3 rotation is not orthonormal. For a batch of three, pass matrices (3, 3, 3)."
                )
        hold(self, "rotation", rotation, learnable=False)

    def cameras(self) -> tuple[Camera, Camera]:
        lens = self.source or self.target
        assert lens is not None
        return self.source or pinhole_for(lens, "same", self.size), self.target or pinhole_for(lens, "same", self.size)

    def turn(self) -> Tensor | None:
        """The matrix from the source's rays to the target's."""
        is_vector = self.rotation is not None and self.rotation.shape[-2:] != (3, 3)
        return rotations.to_matrix(self.rotation) if self.rotation is not None and is_vector else self.rotation

    def forward(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return sampling_grid(*self.cameras(), self.turn(), dtype)

    def tensors(self) -> dict[str, Tensor]:
        return dict(self.named_parameters()) | dict(self.named_buffers())


class _Recomputed(torch.autograd.Function):
    """A cached grid that rebuilds its graph only if a gradient is really asked for."""

    @staticmethod
    def forward(ctx: Any, maker: _Grid, grid: Tensor, *tensors: Tensor) -> Tensor:
        ctx.maker, ctx.names = maker, list(maker.tensors())
        ctx.save_for_backward(*tensors)
        return grid.view_as(grid)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views keep this inner pass from running into the tensors' own history.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            grid = torch.func.functional_call(ctx.maker, dict(zip(ctx.names, tensors)), (upstream.dtype,))[0]
        wanted = [tensor for tensor in tensors if tensor.requires_grad]
        found = iter(torch.autograd.grad(grid, wanted, upstream, create_graph=keep, allow_unused=True))
        return None, None, *(next(found) if tensor.requires_grad else None for tensor in tensors)


class _Resampler(nn.Module):
    """Images through a cached grid."""

    def __init__(self, grid: _Grid, mode: str) -> None:
        super().__init__()
        if mode not in MODES:
            raise unknown("mode", mode, MODES)
        self.grid, self.mode = grid, mode
        self._cache: _Cache | None = None

    @property
    def source(self) -> Camera:
        """The camera of the images that go in."""
        return self.grid.cameras()[0]

    @property
    def target(self) -> Camera:
        """The camera of the images that come out."""
        return self.grid.cameras()[1]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}

    def _current_grid(self, images: Tensor) -> tuple[Tensor, Tensor]:
        dtype = sampling_dtype(images)
        if not modes.readable(images):
            return self.grid(dtype)
        tensors = list(self.grid.tensors().values())
        # Values are compared, since a version counter misses writes through .data.
        structure = [dtype, torch.is_inference_mode_enabled(), [(t.dtype, t.device) for t in tensors]]
        structure += [(module, _settings(module)) for module in self.grid.modules()]
        cache = self._cache
        if cache is None or cache.structure != structure or not all(map(torch.equal, cache.values, tensors)):
            grid, valid = self.grid(dtype)
            self._cache = _Cache(structure, [t.detach().clone() for t in tensors], grid.detach(), valid)
            return grid, valid
        return _Recomputed.apply(self.grid, cache.grid, *tensors) if modes.differentiating(
            *tensors
        ) else cache.grid, cache.valid

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        lens = self.grid.source or self.grid.target
        assert lens is not None
        width, height = lens.image_size if self.grid.source or not self.grid.size else self.grid.size
        if images.ndim != 4 or images.shape[-2:] != (height, width):
            raise CalibrationError(
                f"The camera is for images (B, C, {height}, {width}), got {tuple(images.shape)}. If they were "
                "resized or cropped, use camera.resize or camera.crop."
            )
        grid, valid = self._current_grid(images)
        if len(grid) != 1 and len(images) not in (1, len(grid)):
            raise CalibrationError(f"A batch of {len(grid)} cameras takes as many images, or one, not {len(images)}.")
        warped = sample(images, grid, self.mode)
        return warped, valid.expand(len(warped), -1, -1, -1).clone()


class Warp(_Resampler):
    """Redraws images ``(B, C, H, W)`` from the ``source`` camera as the ``target`` camera would see them.

    Returns the images, zero where there is no answer, and a boolean mask ``(B, 1, H, W)``. It is
    differentiable in the images, both cameras and the rotation. The grid is cached for as long as
    their values stay the same, however they are changed.

    Args:
        rotation: A vector or a matrix that takes the source's rays to the target's.
        mode: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
    """

    def __init__(self, source: Camera, target: Camera, rotation: Any = None, *, mode: str = "bilinear") -> None:
        super().__init__(_Grid(source, target, rotation, None), mode)


def _settings(module: nn.Module) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if isinstance(value, int | float | str | tuple)}


def _pinhole(camera: Camera, framing: str | Camera, image_size: Sequence[int] | None) -> Camera | None:
    if isinstance(framing, Camera):
        return framing
    return None if framing == "same" else pinhole_for(camera, framing, image_size).requires_grad_(False)


class Undistort(_Resampler):
    """A :class:`Warp` that removes a camera's distortion. ``layer.target`` is the camera of the result.

    Args:
        output: ``"same"`` follows the camera's focal length and principal point, as ``cv2.undistort``
            does. ``"keep_all"`` pixels or ``"no_border"`` are chosen once, now. Or give a camera.
        image_size: Of the result; by default the camera's.
    """

    def __init__(
        self,
        camera: Camera,
        output: str | Camera = "same",
        *,
        image_size: Sequence[int] | None = None,
        rotation: Any = None,
        mode: str = "bilinear",
    ) -> None:
        super().__init__(
            _Grid(camera, _pinhole(camera, output, image_size), rotation, image_size and tuple(image_size)),
            mode,
        )


class Distort(_Resampler):
    """Redraws ideal images as ``camera`` would see them: the reverse of ``Undistort`` with the same arguments."""

    def __init__(
        self,
        camera: Camera,
        source: str | Camera = "same",
        *,
        image_size: Sequence[int] | None = None,
        mode: str = "bilinear",
    ) -> None:
        super().__init__(
            _Grid(_pinhole(camera, source, image_size), camera, None, image_size and tuple(image_size)), mode
        )
