"""A camera: projection, distortion and intrinsics."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens import fused
from torchlens.errors import CalibrationError, unknown
from torchlens.geometry import changes, field, focus_interpolation, maps, naming, opencv
from torchlens.geometry.depth import DepthKind, checked_maps
from torchlens.geometry.intrinsics import (
    INTRINSICS,
    Assembled,
    check_matrix,
    checked_size,
    in_image,
    matrix_of,
    parts_of,
    pixel_grid,
)
from torchlens.geometry.provenance import Provenance
from torchlens.models import brown, layouts
from torchlens.models.catalog import Model
from torchlens.models.coefficients import whole_number
from torchlens.models.distortion import Distortion
from torchlens.models.holding import (
    Holder,
    Link,
    as_tensor_or_link,
    current_value,
    derived,
    freeze_like,
    register_value,
    warn_if_kept,
)
from torchlens.models.projections import Perspective, Projection
from torchlens.numerics import modes
from torchlens.numerics.maps import PointMap, chain
from torchlens.numerics.points import as_input

_ASSUMED_FOCAL = Provenance(assumed_focal=True)


class Camera(Holder):
    """A camera, which maps rays to pixels and back.

    x is right, y is down and z is forward, and (0, 0) is the centre of the top left pixel. Plain numbers become
    parameters. A tensor that has a graph keeps it, and for an ``nn.Parameter`` the camera always uses its present
    values. Any part may be a batch ``(B,)``, and the camera then takes points ``(B, N, ...)``.

    Args:
        matrix: ``[[fx, skew, cx], [0, fy, cy], [0, 0, 1]]`` in pixels, or a batch ``(B, 3, 3)``. A skew of zero is not
            learned.
        image_size: (width, height) in pixels.
        distortion: The distortion of the image plane, such as one from ``tl.models.create``. By default there is none.
        projection: The map from rays to the image plane. By default it is the perspective projection.

    Attributes:
        focal: (fx, fy) in pixels, ``(2,)`` or ``(B, 2)``.
        centre: The principal point (cx, cy) in pixels, ``(2,)`` or ``(B, 2)``.
        square_pixels: Set it to keep fx and fy equal while the camera learns.
        provenance: What its calibration or its file says besides these values, which a conversion respects.

    Raises:
        CalibrationError: If the matrix has another shape, or if the parts are batches of different sizes.

    Examples:
        >>> camera = tl.Camera.from_model("brown", (640, 480), fx=500, k1=-0.2, k2=0.05)
        >>> pixels = torch.tensor([[10.0, 20.0], [600.0, 400.0]], dtype=torch.float64)
        >>> rays, valid = camera.unproject(pixels)
        >>> torch.allclose(camera.project(rays)[0], pixels)
        True
        >>> rays[:, 0].sum().backward()
        >>> camera.distortion.coefficients.grad.shape
        torch.Size([5])
    """

    focal: Tensor
    centre: Tensor
    skew: Tensor
    square_pixels: bool = False
    provenance: Provenance = Provenance()

    def __init__(
        self,
        matrix: Any,
        image_size: Sequence[int],
        distortion: Distortion | None = None,
        projection: Projection | None = None,
    ) -> None:
        super().__init__()
        assembled = matrix if isinstance(matrix, Assembled) else None
        source = as_tensor_or_link(matrix if assembled is None else assembled.matrix, torch.float64)
        if not isinstance(source, Link):
            source = derived(_itself, source)
        matrix = current_value(source)
        if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (3, 3):
            raise CalibrationError(f"The camera matrix must be (3, 3) or (B, 3, 3), got {tuple(matrix.shape)}.")
        if assembled is not None and not matrix.is_cpu and (matrix.requires_grad or assembled.skewed is not None):
            skewed = bool(assembled.skewed)
        else:
            skewed = modes.checkable(matrix) and check_matrix(matrix)
        self.image_size = checked_size(image_size)
        if isinstance(source, Link):
            self.matrix_link = source
            self._linked = ("focal", "centre", "skew")
        else:
            for name, part in parts_of(matrix).items():
                register_value(self, name, part, learnable=skewed or name != "skew")
        if distortion is None:
            distortion = brown.BrownConrady(matrix.new_zeros(0), terms={})
        self.distortion = distortion
        self.projection = Perspective(matrix.new_zeros(0)) if projection is None else projection
        sizes = [size for size in self._batch_sizes() if size != 1]
        if any(size != sizes[0] for size in sizes):
            raise CalibrationError(
                f"The matrix and the coefficients are batches of different sizes: {sorted(set(sizes))}."
            )

    def _followed(self) -> dict[str, Tensor]:
        return parts_of(self.matrix_link())

    @classmethod
    def from_model(cls, model: str | Model | Distortion, image_size: Sequence[int], **values: float | Tensor) -> Camera:
        """Return a camera from values by name, as in ``from_model("eucm", (640, 480), fx=300, alpha=0.6)``.

        fy defaults to fx, the principal point to the image's centre, and the rest to the model's own. Numbers give
        float64. A value may also be a tensor, or a batch ``(B,)``, which gives its dtype, its device and its graph.
        ``"equirectangular"`` and ``"cylindrical"`` need no values: they then span 360 degrees.

        Args:
            model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
            image_size: (width, height) in pixels.
            **values: fx, fy, cx, cy and skew in pixels, and the model's coefficients.

        Raises:
            CalibrationError: If the model or the name of a value is unknown.
        """
        lens, projection, values = naming.model_parts(model, image_size, values)
        tensors = naming.tensor_values(values)
        dtype = modes.working_dtype(*tensors) if tensors else torch.float64
        blank = cls(torch.eye(3, dtype=dtype), image_size, lens, projection)
        vector = blank.vector().detach()
        vector = naming.filled_on(tensors[0].device, vector) if tensors else vector
        return blank.with_vector(naming.replaced(vector, blank.names, values))

    @classmethod
    def from_opencv(
        cls, K: Any, coefficients: Any = None, image_size: Sequence[int] | None = None, fisheye: bool = False
    ) -> Camera:
        """Return the camera of OpenCV's numbers, in their dtype.

        Args:
            K: The camera matrix, ``(3, 3)`` or ``(B, 3, 3)``.
            coefficients: 4, 5, 8, 12 or 14 distortion coefficients in OpenCV's order, or a batch of them.
            image_size: (width, height) in pixels.
            fisheye: Whether they are the four of ``cv2.fisheye``.

        Raises:
            CalibrationError: If the image size is missing, or if OpenCV has no model with that number of coefficients.

        Examples:
            >>> K = [[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]
            >>> camera = tl.Camera.from_opencv(K, [-0.2, 0, 0, 0, 0], image_size=(640, 480))
            >>> pixels, valid = camera.project([[0.5, 0.0, 1.0], [0.0, 0.0, -1.0]])
            >>> pixels[0].tolist(), valid.tolist()  # 320 + 500 * 0.5 * (1 - 0.2 * 0.5**2); the second is behind.
            ([557.5, 240.0], [True, False])
        """
        matrix, distortion, projection = opencv.parts(K, coefficients, fisheye)
        return cls(matrix, checked_size(image_size), distortion, projection)

    @classmethod
    def from_rays(
        cls,
        rays: Any,
        pixels: Any,
        model: str | Model | Distortion,
        image_size: Sequence[int],
        weights: Any = None,
        *,
        robust: bool = True,
        skew: bool = False,
        square_pixels: bool = False,
    ) -> Camera:
        """Fit a model to a field of rays, with no guess. Gradients of the optimum reach the rays, pixels and weights.

        Args:
            rays: ``(N, 3)`` or ``(H, W, 3)`` in camera coordinates, of any length. With a leading dimension B, the
                result is a batch. A ray that is zero or not finite is left out.
            pixels: Their pixels, ``(..., 2)``. A batch may share them.
            model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
            image_size: (width, height).
            weights: One for each ray. It multiplies the error in pixels, and zero leaves the ray out.
            robust: Reject rays that are over six standard deviations off. They get no gradient.
            skew: Fit the skew of the pixel grid.
            square_pixels: Keep fx equal to fy.

        Returns:
            The fitted camera, or a batch of B.

        Raises:
            CalibrationError: If the shapes do not match, or if there are too few rays for the model.
        """
        from torchlens.calibration import camera_from_rays

        return camera_from_rays(rays, pixels, model, image_size, weights, robust, skew, square_pixels)

    @classmethod
    def from_focus_settings(cls, cameras: Sequence[Camera], focus_distances: Sequence[float]) -> Camera:
        """Return a ``focus`` camera from two calibrations of one lens, which were made at two focus distances.

        Args:
            cameras: The two calibrations.
            focus_distances: The distance at which each was focused. One may be ``math.inf``.
        """
        return cls(*focus_interpolation.combine(cameras, focus_distances))

    def to_opencv(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the camera matrix ``(3, 3)`` and the distortion coefficients as NumPy arrays, in OpenCV's order.

        If the projection is equidistant, they are for ``cv2.fisheye``.

        Raises:
            CalibrationError: If this is a batch, or if OpenCV lacks the model. ``convert_camera`` fits one that it has.
        """
        self.require_single("to_opencv")
        return opencv.arrays(self.matrix, self.distortion, self.projection)

    def _batch_sizes(self) -> list[int]:
        parts = self.focal, self.distortion.coefficients, self.projection.coefficients
        return [part.shape[0] for part in parts if part.ndim == 2]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """``()`` for one camera, ``(B,)`` for a batch."""
        sizes = self._batch_sizes()
        return (next((size for size in sizes if size != 1), 1),) if sizes else ()

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("A single camera has no length. tl.stack([camera]) makes a batch of one.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Camera:
        """The same as ``select``."""
        if not self.batch_shape:
            raise TypeError("A single camera cannot be indexed. tl.stack([camera]) makes a batch of one.")
        return self.select(index)

    def require_single(self, action: str) -> None:
        """Raise an error if this is a batch.

        Args:
            action: What needs a single camera, for the message.

        Raises:
            CalibrationError: If this is a batch.
        """
        if self.batch_shape:
            raise CalibrationError(f"{action} takes one camera, not a batch. Pick one with camera.select(index).")

    def _tensors(self) -> tuple[Tensor, ...]:
        return self.focal, self.centre, self.skew, self.projection.coefficients, self.distortion.coefficients

    def _frozen_like(self, *originals: Camera) -> Camera:
        """Freeze each part of this camera that is frozen in all the originals, and return this camera."""
        for own, *theirs in zip(self._tensors(), *(original._tensors() for original in originals)):
            if own is self.skew:  # A skew of zero is no parameter, so it says nothing of what was frozen.
                theirs = [each._parameters.get("skew", each.focal) for each in originals]
            freeze_like(own, *theirs)
        return self

    def _focal(self) -> Tensor:
        """Tied focal lengths are used as their mean. Both get the same gradient, so any optimiser keeps them equal."""
        return self.focal.mean(-1, keepdim=True).expand_as(self.focal) if self.square_pixels else self.focal

    def _axis_scale(self) -> Tensor:
        return self.projection.axis_scale().to(self.focal)

    @property
    def matrix(self) -> Tensor:
        """The camera matrix K, ``(3, 3)`` or ``(B, 3, 3)``."""
        return matrix_of(torch.cat([self._focal(), self.centre, self.skew[..., None]], -1))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all values: the intrinsics', the projection's, then the distortion's."""
        return (*INTRINSICS, *self.projection.names, *self.distortion.names)

    def vector(self) -> Tensor:
        """Return all values, ``(P,)`` or ``(B, P)``, in the order of ``names`` and with their graph."""
        parts = (
            self._focal(),
            self.centre,
            self.skew[..., None],
            self.projection.coefficients,
            self.distortion.coefficients,
        )
        batch = self.batch_shape
        return torch.cat([part.to(self.focal.device).expand(*batch, -1) for part in parts], -1)

    def with_vector(self, vector: Tensor | Link) -> Camera:
        """Return the same model with other values.

        Args:
            vector: ``(P,)`` or ``(B, P)``, in the order of ``names``.
        """
        split = len(INTRINSICS) + len(self.projection.names)
        return Camera(
            Assembled(derived(matrix_of, vector)),
            self.image_size,
            self.distortion.with_coefficients(derived(partial(_columns, split, None), vector)),
            self.projection.with_coefficients(derived(partial(_columns, len(INTRINSICS), split), vector)),
        )

    def values(self) -> dict[str, float]:
        """Return every value by name."""
        self.require_single("values")
        return dict(zip(self.names, self.vector().tolist()))

    def with_values(self, values: Mapping[str, float | Tensor]) -> Camera:
        """Return an independent copy with some values replaced by name. A tensor among them keeps its graph.

        Args:
            values: Numbers or tensors, by the names in ``names``.
        """
        camera = self.with_vector(naming.replaced(self.vector().detach(), self.names, values))._frozen_like(self)
        if self.provenance.assumed_focal and "fx" not in values:
            camera.provenance = _ASSUMED_FOCAL
        return camera

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return what ``project`` returns.

        Args:
            points: ``(..., 3)`` in camera coordinates: x is right, y down and z ahead. A batch of cameras takes
                ``(B, ..., 3)``.
        """
        return self.project(points)

    def _map(self, direction: str) -> PointMap:
        """Return ``"project"`` or ``"unproject"`` as a map that can be chained with others."""
        is_replaced = getattr(type(self), direction) is not getattr(Camera, direction)
        return maps.of_method(self, direction) if is_replaced else maps.of_camera(self, direction)

    def _run(self, direction: str, points: Any) -> tuple[Tensor, Tensor]:
        point_map = maps.of_camera(self, direction)
        tensors = point_map.tensors()
        points = as_input("camera", tensors[0], points)
        return fused.run_on_points(point_map, points, any(each.ndim == 2 for each in tensors))

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the pixels ``(..., 2)`` of points ``(..., 3)`` in camera coordinates, and which are valid.

        A point is invalid if it is behind a perspective camera, beyond the region where the distortion is one-to-one,
        or not finite. Its pixel is then (0, 0). A valid pixel may lie outside the image: see ``contains``.

        Args:
            points: ``(..., 3)`` in camera coordinates: x is right, y down and z ahead. A batch of cameras takes
                ``(B, ..., 3)``.

        Returns:
            The pixels ``(..., 2)``, and a boolean mask ``(...)``.
        """
        return self._run("project", points)

    def unproject(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rays of pixels. This is the exact inverse of ``project``.

        Args:
            pixels: ``(..., 2)`` as (u, v), where (0, 0) is the centre of the top left pixel.

        Returns:
            Unit rays ``(..., 3)``, and which pixels have one. Invalid rays are (0, 0, 1).
        """
        return self._run("unproject", pixels)

    def backproject(self, depth: Tensor, kind: DepthKind = "z") -> tuple[Tensor, Tensor]:
        """Turn depth maps into points in camera coordinates.

        Args:
            depth: ``(..., H, W)`` or ``(B, 1, H, W)``, in any unit.
            kind: ``"z"`` is the distance along the axis, and ``"range"`` that along the ray.

        Returns:
            The points ``(..., H, W, 3)``, and which are valid. A point is invalid, and zero, where the depth is not
            positive and finite, where the pixel has no ray, and for z where the ray is not ahead.
        """
        depth = checked_maps(as_input("camera", self.focal, depth), self.image_size, self.batch_shape)
        lifting = chain(self._map("unproject"), maps.along_rays(kind), fill=0.0)
        pixels = self.pixel_grid().view(1, -1, 2)
        points, valid = fused.run(lifting, pixels, depth.reshape(-1, pixels.shape[1], 1))
        shape = (valid.shape[0], *depth.shape[-2:]) if self.batch_shape else depth.shape
        return points.view(*shape, 3), valid.view(shape)

    def contains(self, pixels: Tensor) -> Tensor:
        """Return a mask ``(...)`` of the pixels that lie in the image.

        Args:
            pixels: ``(..., 2)`` as (u, v), where (0, 0) is the centre of the top left pixel.
        """
        (u, v) = pixels.unbind(-1)
        return in_image(u, v, *self.image_size)

    def pixel_grid(self, across: int | None = None, down: int | None = None) -> Tensor:
        """Return pixels ``(down, across, 2)`` that span the image evenly. By default they are all of its pixels.

        Args:
            across: The number of columns.
            down: The number of rows.
        """
        return pixel_grid(self.image_size, self.focal, across, down)

    @torch.no_grad()
    def valid_fraction(self) -> Tensor:
        """Return the fraction of the image that can be unprojected, measured on a 101 x 101 grid."""
        valid = self.unproject(self.pixel_grid(101, 101)[None])[1]
        return valid.flatten(1).to(self.focal.dtype).mean(1).reshape(self.batch_shape)

    @torch.no_grad()
    def field_of_view(self) -> field.Angles:
        """Return the angles between opposite edges and corners of the sensor. They may pass 180 degrees."""
        centre = self.centre.expand(*self.batch_shape, 2)
        return field.field_of_view(self.unproject, centre, self.image_size)

    def _changed(self, change: changes.Change, tied: bool | None) -> Camera:
        camera = Camera(*changes.arguments(self, change, tied))
        camera.square_pixels = self.square_pixels and change.keeps_aspect
        if self.provenance.assumed_focal:  # The rest of the provenance is in the old image's pixels.
            camera.provenance = _ASSUMED_FOCAL
        if tied or modes.transformed():
            return camera
        camera._frozen_like(self)
        if tied is None:
            changes.warn_on_backward(self, camera, camera._tensors(), change.method)
            if change.keeps_graph:
                warn_if_kept(camera.focal, self._tensors(), "Selected cameras", "select(index, tied=True) follows them")
        return camera

    def resize(self, image_size: Sequence[int], *, tied: bool | None = None) -> Camera:
        """Return the camera of the image resampled to (width, height).

        With ``tied=True`` it follows this camera, and gradients reach this camera's parameters. With ``False`` it is an
        independent copy. By default parameters are copied and a graph from outside is kept, and a backward pass that
        ends in such a copy warns. What is frozen stays frozen.

        Args:
            image_size: (width, height) in pixels.
            tied: Whether the new camera follows this one.
        """
        return self._changed(changes.Resize(checked_size(image_size)), tied)

    def crop(self, left: float, top: float, width: int, height: int, *, tied: bool | None = None) -> Camera:
        """Return the camera of ``image[..., top:top + height, left:left + width]``.

        Args:
            left: The first column that is kept.
            top: The first row that is kept.
            width: The new width in pixels.
            height: The new height in pixels.
            tied: True follows this camera, and False is an independent copy. See ``resize``.
        """
        return self._changed(changes.Crop(left, top, checked_size((width, height))), tied)

    def flip(self, direction: changes.Direction = "horizontal", *, tied: bool | None = None) -> Camera:
        """Return the camera of ``image.flip(-1)``, or if ``"vertical"`` of ``image.flip(-2)``.

        It sees the mirror image of the scene: negate the points' x, or their y.

        Args:
            direction: ``"horizontal"`` or ``"vertical"``.
            tied: True follows this camera, and False is an independent copy. See ``resize``.

        Raises:
            CalibrationError: If the direction is unknown.
        """
        if direction not in changes.DIRECTIONS:
            raise unknown("direction", direction, changes.DIRECTIONS)
        return self._changed(changes.Flip(changes.DIRECTIONS.index(direction)), tied)

    def rotate90(self, turns: int = 1, *, tied: bool | None = None) -> Camera:
        """Return the camera of ``torch.rot90(image, turns, (-2, -1))``, which turns the image anticlockwise.

        Its axes turn with the image: each turn takes a point (x, y, z) to (y, -x, z).

        Args:
            turns: The number of quarter turns.
            tied: True follows this camera, and False is an independent copy. See ``resize``.

        Raises:
            CalibrationError: If the camera is a panorama and ``turns`` is odd.
        """
        turns = whole_number("turns", turns, -1000, 1000) % 4
        if turns == 0:
            return self.crop(0, 0, *self.image_size, tied=tied)
        if turns % 2 and not self.projection.is_radial:
            raise CalibrationError(f"A camera with the {self.projection.kind} projection turns only by 180 degrees.")
        first: changes.Change = changes.Flip(0, "rotate90")
        if turns % 2:
            first = changes.Transpose(not modes.readable(self.skew) or bool(self.skew.any()))
        return self._changed(first, tied)._changed(changes.Flip(int(turns < 3), "rotate90"), tied)

    def select(self, index: Any, *, tied: bool | None = None) -> Camera:
        """Return one camera, or another batch, out of a batch. By default it has the present values, with their graph.

        Args:
            index: An integer, a slice, or a tensor of indices.
            tied: True follows this camera, and False is an independent copy. See ``resize``.
        """
        return self._changed(changes.Select(index, self.batch_shape), tied)

    def at_focus(self, distance: float) -> Camera:
        """Return the ordinary camera that a ``focus`` camera is at one focus distance.

        Args:
            distance: The focus distance, in the unit that the lens was calibrated with. It may be ``math.inf``.

        Raises:
            CalibrationError: If the camera has another model.
        """
        magnification, distortion = self.distortion.at_focus(float(distance))
        one = torch.ones_like(magnification)
        matrix = self.matrix * torch.stack([magnification, magnification, one], -1)[..., None, :]
        return Camera(matrix, self.image_size, distortion, self.projection)._frozen_like(self)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        numbers = [layouts.signature(self.projection.kind), *self.image_size]
        destination[prefix + layouts.KEY] = layouts.packed(numbers, self.focal.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        numbers = layouts.unpacked(state.pop(prefix + layouts.KEY, None))
        errors = rest[-1]
        if numbers is not None:
            projection, width, height = map(round, numbers)
            if projection != layouts.signature(self.projection.kind):
                errors.append(f"{prefix}focal was saved from a camera whose projection is not {self.projection.kind}.")
            self.image_size = checked_size((width, height))
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        if self.skew.ndim or not modes.readable(self.focal):
            return f"image_size={self.image_size}, batch_shape={self.batch_shape}"
        values = zip(INTRINSICS, [*self.focal.tolist(), *self.centre.tolist(), self.skew.item()])
        return f"image_size={self.image_size}, " + ", ".join(f"{name}={value:.6g}" for name, value in values)


def _itself(matrix: Tensor) -> Tensor:
    return matrix


def _columns(start: int, stop: int | None, vector: Tensor) -> Tensor:
    return vector[..., start:stop]
