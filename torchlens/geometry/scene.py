"""The cameras, poses and points of a reconstruction."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError, counted, require_type
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.stacking import stack
from torchlens.models.holding import Holder, register_value
from torchlens.numerics.points import as_tensor

# A scene gets an origin of its own if its middle is this many times its radius from the world's. A rotation about the
# world's origin would move it by as many radii, so neither float32 nor an optimiser's step could hold its poses.
FAR_FROM_ORIGIN = 10.0


def recentre(rotation: Tensor, translation: Tensor, origin: Tensor) -> Tensor:
    """Return the translations ``(V, 3)``, in float64, of the same poses for points that are relative to ``origin``."""
    return translation.double() + (rotations.to_matrix(rotation.double()) * origin.to(rotation.device)).sum(-1)


@torch.no_grad()
def _own_origin(poses: Poses, points: Tensor) -> Tensor:
    """Return a round position in the middle of a scene that is far from the world's origin, and otherwise zero."""
    groups = [each.cpu().double() for each in (poses.inverse().translation, points) if len(each)]
    zero = torch.zeros(3, dtype=torch.float64, device="cpu")
    if not groups:
        return zero
    middle = groups[0].median(0).values
    radius = max(float((each - middle).norm(dim=1).median()) for each in groups)
    if not 0 < FAR_FROM_ORIGIN * radius < middle.norm():
        return zero
    return middle.round(decimals=1 - math.floor(math.log10(radius)))


def _relative_to(origin: Tensor, poses: Poses, points: Tensor) -> tuple[Poses, Tensor]:
    """Return shifted poses and points. Parameters are copied, and any other tensor keeps its graph."""
    given = poses.rotation, poses.translation, points
    rotation, translation, points = (each.detach() if isinstance(each, nn.Parameter) else each for each in given)
    shifted = Poses(rotation, recentre(rotation, translation, origin).to(translation))._frozen_like(poses)
    return shifted, (points.double() - origin.to(points.device)).to(points)


class Tracks(NamedTuple):
    """Which image sees which point where, with a row for each of M observations.

    Attributes:
        image: The index of each observation's image, ``(M,)``.
        point: The index of its 3-D point, ``(M,)``.
        pixels: Its pixel, ``(M, 2)``.
    """

    image: Tensor
    point: Tensor
    pixels: Tensor


class Scene(Holder):
    """Images with their cameras and poses, and the 3-D points that they see. All three can be learned.

    ``points`` and ``poses`` are relative to ``origin``, which is zero unless the scene lies far from the world's
    origin, as it does in map coordinates.

    Args:
        cameras: A batch of the C different cameras, or a single camera.
        poses: From the world to the camera of each of the V images.
        names: The images' names.
        points: ``(P, 3)`` in the world. There are none by default.
        tracks: The observations of those points, as three tensors: the index of the image ``(M,)``, the index of the
            point ``(M,)``, and the pixel ``(M, 2)``.
        camera_index: ``(V,)``: which camera took each image. By default there is one for all, or one for each.
        colors: ``(P, 3)``, red, green and blue from 0 to 255.
        origin: ``(3,)`` in the world, if the poses and the points are relative to it already. By default they are in
            the world, and a far scene gets shifted copies of them.

    Attributes:
        shared_cameras: The batch of C cameras, which holds their parameters.
        source: What the scene's files hold beyond this, which ``save_scene`` writes back.
    """

    points: Tensor
    camera_index: Tensor
    colors: Tensor | None
    _origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # Plain numbers, which no cast of the module rounds.

    def __init__(
        self,
        cameras: Camera,
        poses: Poses,
        names: Sequence[str],
        points: Any = None,
        tracks: tuple[Tensor, Tensor, Tensor] | None = None,
        *,
        camera_index: Any = None,
        colors: Any = None,
        origin: Any = None,
    ) -> None:
        require_type("cameras", cameras, Camera)
        require_type("poses", poses, Poses)
        super().__init__()
        self.shared_cameras = cameras if cameras.batch_shape else stack([cameras], learnable=True)
        self.poses = poses
        self.names = [str(name) for name in names]
        self.source: Any = None
        dtype, device = poses.rotation.dtype, poses.rotation.device
        count = len(self.shared_cameras)
        if camera_index is None:
            camera_index = [0] * len(poses) if count == 1 else range(count)
        self.register_buffer("camera_index", torch.as_tensor(camera_index, dtype=torch.long, device=device))
        points = as_tensor(torch.zeros(0, 3).to(device, dtype) if points is None else points, dtype, device)
        is_frozen = isinstance(points, nn.Parameter) and not points.requires_grad
        if origin is None and points.shape[1:] == (3,) and (own := _own_origin(poses, points)).any():
            origin, (self.poses, points) = own, _relative_to(own, poses, points)
        if origin is not None:
            self._set_origin(origin)
        register_value(self, "points", points)
        if is_frozen:
            self.points.requires_grad_(False)
        colors = None if colors is None else torch.as_tensor(colors, dtype=torch.uint8, device=device)
        self.register_buffer("colors", colors, persistent=False)
        image, point, pixels = tracks or (torch.zeros(0), torch.zeros(0), torch.zeros(0, 2))
        self.register_buffer("_track_image", torch.as_tensor(image).to(device, torch.long), persistent=False)
        self.register_buffer("_track_point", torch.as_tensor(point).to(device, torch.long), persistent=False)
        self.register_buffer("_track_pixels", torch.as_tensor(pixels).to(device, dtype), persistent=False)
        self.check()

    def _set_origin(self, origin: Any) -> None:
        origin = as_tensor(origin, torch.float64)
        if origin.shape != (3,) or not origin.isfinite().all():
            raise CalibrationError(f"origin must be three finite numbers, not {origin.tolist()}.")
        self._origin = tuple(origin.tolist())

    @property
    def origin(self) -> Tensor:
        """The position ``(3,)`` in the world that the points and the poses are relative to. It is always float64."""
        device = "cpu" if self.points.is_mps else self.points.device  # MPS has no float64.
        return torch.tensor(self._origin, dtype=torch.float64, device=device)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if any(self._origin):
            destination[prefix + "origin"] = self.origin

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state with no origin is in the world's coordinates, and is shifted to this scene's."""
        rotation, translation, points = (prefix + key for key in ("poses.rotation", "poses.translation", "points"))
        if prefix + "origin" in state:
            self._set_origin(state.pop(prefix + "origin"))
        elif any(self._origin):
            if rotation in state and translation in state:
                state[translation] = recentre(state[rotation], state[translation], self.origin)
            if points in state:
                state[points] = state[points].double() - self.origin.to(state[points].device)
        super()._load_from_state_dict(state, prefix, *rest)

    def check(self) -> None:
        """Raise an error unless the parts have matching sizes, and every index is in range.

        Raises:
            CalibrationError: If they do not.
        """
        images, points = len(self.poses), len(self.points)
        image, point, pixels = self.tracks
        if len(self.names) != images or self.camera_index.shape != (images,):
            raise CalibrationError(
                f"There are {counted(images, 'pose')}, but {counted(len(self.names), 'name')} and cameras for "
                f"{counted(len(self.camera_index), 'image')}."
            )
        if self.points.shape != (points, 3) or (self.colors is not None and self.colors.shape != (points, 3)):
            raise CalibrationError(f"points and colors must both be (P, 3), but points is {tuple(self.points.shape)}.")
        if image.shape != point.shape or pixels.shape != (len(image), 2):
            raise CalibrationError("tracks needs an image (M,), a point (M,) and pixels (M, 2).")
        for name, index, count in (
            ("camera", self.camera_index, len(self.shared_cameras)),
            ("image", image, images),
            ("point", point, points),
        ):
            if ((index < 0) | (index >= count)).any():
                raise CalibrationError(f"An index names no {name}: the scene has {counted(count, name)}.")

    def __len__(self) -> int:
        return len(self.names)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cameras":  # A module would otherwise be registered behind the property, and never used.
            if value.batch_shape != (len(self),):
                raise CalibrationError(
                    f"cameras needs a batch of {len(self)}. To replace shared ones, set shared_cameras."
                )
            name, self.camera_index = "shared_cameras", torch.arange(len(self), device=self.camera_index.device)
        super().__setattr__(name, value)

    @property
    def cameras(self) -> Camera:
        """The batch with each image's camera. It follows ``shared_cameras``, so change values there."""
        return self.shared_cameras.select(self.camera_index, tied=True)

    @property
    def tracks(self) -> Tracks:
        """The observations: which image sees which point, and at which pixel."""
        return Tracks(self._track_image, self._track_point, self._track_pixels)

    def forward(self, observations: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the projected minus the observed pixels ``(M, 2)``, and which are valid. Invalid ones are zero.

        Args:
            observations: The rows of ``tracks`` to use, such as a mini-batch. By default all are used.
        """
        image, point, observed = self.tracks if observations is None else (each[observations] for each in self.tracks)
        turned = (rotations.to_matrix(self.poses.rotation)[image] * self.points[point, None]).sum(-1)
        in_camera = turned + self.poses.translation[image]
        if len(self.shared_cameras) == 1 or len(image) == 0:
            pixels, valid = self.shared_cameras.select(0).project(in_camera)
        else:
            pixels, valid = self.shared_cameras.select(self.camera_index[image]).project(in_camera[:, None])
        valid = valid.view(-1)
        return torch.where(valid[:, None], pixels.view(-1, 2) - observed, 0.0), valid

    @torch.no_grad()
    def point_errors(self) -> Tensor:
        """Return each point's mean reprojection error ``(P,)`` in pixels, or NaN if no image has a pixel for it.

        The mean of these is what COLMAP reports as a model's mean reprojection error.
        """
        residuals, valid = self()
        values = torch.stack([residuals.norm(dim=-1), valid.to(residuals.dtype)], -1)
        total, count = values.new_zeros(len(self.points), 2).index_add_(0, self.tracks.point, values).T
        return total / count

    def extra_repr(self) -> str:
        counts = (len(self), "image"), (len(self.points), "point"), (len(self.tracks.image), "observation")
        return ", ".join(counted(*each) for each in counts)
