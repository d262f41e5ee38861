"""Warping images from one camera to another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens import fused
from torchlens.errors import CalibrationError, require_type, unknown
from torchlens.geometry import maps, rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.depth import DEPTH_KINDS
from torchlens.geometry.framing import Framing, pinhole_for
from torchlens.geometry.intrinsics import pixel_grid
from torchlens.geometry.stacking import MixedCameras
from torchlens.models.holding import Holder, as_tensor_or_link, current_value, register_value
from torchlens.nn import grids, sampling
from torchlens.nn.grid_cache import GridCache
from torchlens.nn.sampling import ImageKind, Interpolation
from torchlens.numerics import modes
from torchlens.numerics.jacobians import Pair
from torchlens.numerics.maps import PointMap


class _Grid(Holder):
    """The sampling grid as a function of its cameras. A missing camera is the other one without its distortion."""

    rotation: Tensor | None

    def __init__(self, source: Camera | None, target: Camera | None, rotation: Any, size: Sequence[int] | None) -> None:
        super().__init__()
        self.source, self.target, self.size = source, target, size
        if rotation is None:
            self.rotation = None
            return
        like = self.lens.focal
        if not isinstance(rotation, (Tensor, list, tuple)):  # An array takes the camera's dtype, as a list does.
            rotation = rotation.tolist() if hasattr(rotation, "tolist") else rotation
        source_value = as_tensor_or_link(rotation, modes.working_dtype(like), like.device)
        rotation = current_value(source_value)
        if rotation.shape[-2:] != (3, 3) and (rotation.ndim not in (1, 2) or rotation.shape[-1] != 3):
            raise CalibrationError(
                f"A rotation is a vector (3,) or a matrix (3, 3), or a batch, got {tuple(rotation.shape)}."
            )
        if rotation.shape[-2:] == (3, 3):
            rotations.require_rotations(rotation, "For a batch of three, pass matrices (3, 3, 3).")
        register_value(self, "rotation", source_value, learnable=False)

    @property
    def lens(self) -> Camera:
        lens = self.source or self.target
        assert lens is not None
        return lens

    @property
    def has_rotation(self) -> bool:
        return self.rotation is not None

    def cameras(self) -> tuple[Camera, Camera]:
        source, target = (each or pinhole_for(self.lens, "same", self.size) for each in (self.source, self.target))
        return source, target

    def rotation_matrix(self) -> Tensor | None:
        """Return the rotation from the source's rays to the target's."""
        is_vector = self.rotation is not None and self.rotation.shape[-2:] != (3, 3)
        return rotations.to_matrix(self.rotation) if self.rotation is not None and is_vector else self.rotation

    def turning(self) -> PointMap:
        """Return the map from the target's rays to the source's."""
        assert self.rotation is not None
        rotation = self.rotation.to(self.lens.focal.device)
        return maps.rigid(rotation.mT.reshape(-1, 9) if rotation.shape[-2:] == (3, 3) else -rotation.reshape(-1, 3))

    def map(self, z_ratios: bool = False) -> PointMap:
        """Return the map from the target's pixels to the grid, or to the ratios of z."""
        source, target = self.source, self.target
        if self.size is not None or isinstance(self.lens, MixedCameras):  # Otherwise no pinhole camera need be built.
            source, target = self.cameras()
        rays = target._map("unproject") if target else maps.of_camera(source, "unproject", as_pinhole=True)
        turning = [self.turning()] if self.has_rotation else []
        if z_ratios:
            return grids.z_ratios(rays, *turning)
        pixels = source._map("project") if source else maps.of_camera(target, "project", as_pinhole=True)
        return grids.to_grid(source or self.lens, rays, *turning, pixels, is_pinhole=source is None)

    def forward(self, dtype: torch.dtype, z_ratios: bool = False, point_map: PointMap | None = None) -> Pair:
        size = self.target.image_size if self.target else self.size or self.lens.image_size
        values, valid = grids.over_image(point_map or self.map(z_ratios), pixel_grid(size, self.lens.focal), dtype)
        return values.movedim(-1, 1) if z_ratios else values, valid


class _Resampler(nn.Module):
    """Resamples images with a cached grid."""

    fill: float = 0  # for a pickled layer that has none of its own

    def __init__(self, grid: _Grid, mode: Interpolation, fill: float = 0) -> None:
        super().__init__()
        if mode not in sampling.MODES:
            raise unknown("mode", mode, sampling.MODES)
        self.grid, self.mode, self.fill = grid, mode, fill
        self._cache: GridCache | None = None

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

    def _map(self, images: Tensor, dtype: torch.dtype, z_ratios: bool = False) -> Pair:
        if not modes.readable(images):
            return self.grid(dtype, z_ratios)
        # The cache must wait for the device to compare the cameras' values, so a kernel makes the grid anew.
        if fused.can_launch([like := self.grid.lens.focal]):
            point_map = self.grid.map(z_ratios)
            if fused.is_fused(point_map, like.new_empty(1, 1, 2)):
                return self.grid(dtype, z_ratios, point_map)
        if self._cache is None:
            self._cache = GridCache()
        return self._cache(self.grid, dtype, z_ratios)

    def forward(
        self, images: Tensor, kind: ImageKind | None = None, fill: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Warp a batch of images.

        Args:
            images: ``(B, C, H, W)``, of the source camera's size.
            kind: An ``"image"`` is blended, and ``"labels"`` never are. By default signed integers and booleans are
                labels. ``"z"`` and ``"range"`` are depths, which are not blended across holes or edges; a z also
                follows the rotation.
            fill: For this call, the value where there is no answer.

        Returns:
            The images ``(B, C, H, W)`` of the target camera, and a boolean mask ``(B, 1, H, W)`` of the pixels that
            have an answer.
        """
        source, size = self.grid.source, self.grid.size
        sampling.require_images(images, self.grid.lens.image_size if source or not size else tuple(size))
        kind = sampling.kind_of(images, kind)
        fill = self.fill if fill is None else fill
        mode = "nearest" if kind == "labels" else self.mode
        dtype = sampling.sampling_dtype(images, kind == "image" and mode != "nearest")
        grid, valid = self._map(images, dtype)
        images = sampling.overlapped(images, grids.overlap_of(source))
        if kind in DEPTH_KINDS:
            ratios, ahead = self._map(images, dtype, True) if kind == "z" and self.grid.has_rotation else (None, valid)
            warped, known = sampling.sample_depth(images, grid, mode, ratios)
            valid = valid & ahead & known.all(1, keepdim=True)
        else:
            warped = sampling.sample(images, grid, mode)
        if fill != 0 or kind in DEPTH_KINDS:
            warped = sampling.filled(warped, valid, fill)
        return warped, valid.expand(warped.shape[0], -1, -1, -1).clone()


class Warp(_Resampler):
    """A layer that redraws images from the ``source`` camera as the ``target`` camera would see them.

    It is differentiable in the images, both cameras and the rotation. The sampling grid is cached for as long as their
    values stay the same, however they are changed.

    Args:
        source: The camera that took the images.
        target: The camera whose view is made.
        rotation: A rotation vector ``(3,)`` in radians, or a matrix ``(3, 3)``, that takes the source's rays to the
            target's.
        mode: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
        fill: The value of the pixels that have no answer.
    """

    def __init__(
        self, source: Camera, target: Camera, rotation: Any = None, *, mode: Interpolation = "bilinear", fill: float = 0
    ) -> None:
        require_type("source", source, Camera)
        require_type("target", target, Camera)
        super().__init__(_Grid(source, target, rotation, None), mode, fill)


def _pinhole(camera: Camera, framing: Framing | Camera, image_size: Sequence[int] | None) -> Camera | None:
    if isinstance(framing, Camera):
        return framing
    return None if framing == "same" else pinhole_for(camera, framing, image_size).requires_grad_(False)


class Undistort(_Resampler):
    """A ``Warp`` that removes a camera's distortion. ``layer.target`` is the camera of the result.

    Args:
        camera: The lens, or a batch of B.
        output: The camera of the result. ``"same"`` follows the camera's focal length and principal point, as
            ``cv2.undistort`` does. ``"keep_all"`` keeps every pixel, ``"no_border"`` only valid ones, and ``"centred"``
            has the principal point in the middle; these three are chosen once, when the layer is made. It may also be a
            ``Camera``.
        image_size: (width, height) of the result. By default it is the camera's.
        rotation: A rotation between the two cameras, as for a ``Warp``.
        mode: The interpolation: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
        fill: The value of the pixels that have no answer.

    Examples:
        >>> camera = tl.Camera.from_model("fisheye", (128, 96), fx=60).float()
        >>> images, valid = tl.nn.Undistort(camera, output="no_border")(torch.rand(2, 3, 96, 128))
        >>> images.shape, bool(valid.all())
        (torch.Size([2, 3, 96, 128]), True)
    """

    def __init__(
        self,
        camera: Camera,
        output: Framing | Camera = "same",
        *,
        image_size: Sequence[int] | None = None,
        rotation: Any = None,
        mode: Interpolation = "bilinear",
        fill: float = 0,
    ) -> None:
        require_type("camera", camera, Camera)
        super().__init__(
            _Grid(camera, _pinhole(camera, output, image_size), rotation, image_size and tuple(image_size)),
            mode,
            fill,
        )


class Distort(_Resampler):
    """A ``Warp`` that gives ideal images a camera's distortion. It reverses an ``Undistort`` with the same arguments.

    Args:
        camera: The lens, or a batch of B.
        source: The camera of the ideal images, as ``output`` is for ``Undistort``.
        image_size: (width, height) of the ideal images. By default it is the camera's.
        mode: The interpolation: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
        fill: The value of the pixels that have no answer.
    """

    def __init__(
        self,
        camera: Camera,
        source: Framing | Camera = "same",
        *,
        image_size: Sequence[int] | None = None,
        mode: Interpolation = "bilinear",
        fill: float = 0,
    ) -> None:
        require_type("camera", camera, Camera)
        super().__init__(
            _Grid(_pinhole(camera, source, image_size), camera, None, image_size and tuple(image_size)), mode, fill
        )
