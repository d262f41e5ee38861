"""Cameras that are fixed to each other."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError, counted, unknown
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.triangulation import intersect
from torchlens.models.coefficients import positive_number
from torchlens.numerics import modes
from torchlens.numerics.devices import exact_matmul
from torchlens.numerics.points import as_input, chunk_size

Unit = Literal["m", "cm", "mm", "in", "squares"]
World = Literal["given", "z_up"]
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}


def checked_unit(unit: Any) -> Unit | None:
    if unit is not None and unit not in get_args(Unit):
        raise unknown("unit", unit, get_args(Unit))
    return unit


def unit_in_words(unit: Unit | None) -> str:
    """Return a rig's unit as it stands in a sentence, after "in"."""
    if unit is None:
        return "the target's unit"
    return {"m": "metres", "cm": "centimetres", "mm": "millimetres", "in": "inches", "squares": "squares"}[unit]


class Rig(nn.Module):
    """Cameras with fixed extrinsics. It projects points into every camera, and triangulates them from their pixels.

    Args:
        cameras: The cameras by name. Those in a list are named cam0, cam1 and so on. Each has its own model and size.
        poses: From the rig's coordinates to each camera's. Usually the rig's are the first camera's, and then its
            pose may be left out: for a pair, ``Poses([R], [T])`` with OpenCV's R and T.
        unit: The unit of its lengths, if that is known: ``"m"``, ``"cm"``, ``"mm"``, ``"in"``, or the target's
            ``"squares"``.

    Attributes:
        world: None unless ``in_world`` chose the rig's coordinates. Then it is ``"z_up"`` or ``"given"``.

    Raises:
        CalibrationError: If there is no camera, or if the numbers of cameras and of poses do not match.

    Examples:
        >>> cameras = {name: tl.Camera.from_model("fisheye", (640, 480), fx=300) for name in ("left", "right")}
        >>> rig = tl.Rig(cameras, tl.Poses([[0.0, 0.0, 0.0]], [[-0.1, 0.0, 0.0]]), unit="m")
        >>> points = torch.tensor([[0.2, 0.1, 3.0]], dtype=torch.float64)
        >>> pixels, seen = rig.project(points)
        >>> torch.allclose(rig.triangulate(pixels, seen)[0], points)
        True
    """

    # Older pickles lack these.
    unit: Unit | None = None
    world: World | None = None

    def __init__(
        self, cameras: Mapping[str, Camera] | Sequence[Camera], poses: Poses, *, unit: Unit | None = None
    ) -> None:
        super().__init__()
        named = cameras if isinstance(cameras, Mapping) else {f"cam{n}": each for n, each in enumerate(cameras)}
        if not named or not all(isinstance(each, Camera) for each in named.values()) or not isinstance(poses, Poses):
            raise CalibrationError("A rig takes one or more tl.Camera, in a list or by name, and their tl.Poses.")
        for camera in named.values():
            camera.require_single("Each place in a rig")
        if len(poses) == len(named) - 1:
            poses = _after_identity(poses)
        if len(poses) != len(named):
            raise CalibrationError(f"There are {counted(len(named), 'camera')} but {counted(len(poses), 'pose')}.")
        self.names = [str(name) for name in named]
        self.cameras: Any = nn.ModuleList(named.values())
        self.poses = poses
        self.unit = checked_unit(unit)

    def __len__(self) -> int:
        return len(self.names)

    def index(self, camera: str | int) -> int:
        """Return the index of a camera that is given by its name or its index.

        Args:
            camera: A name or an index.

        Raises:
            CalibrationError: If the rig has no such camera.
        """
        if str(camera) in self.names and not isinstance(camera, int):
            return self.names.index(str(camera))
        if isinstance(camera, int) and not isinstance(camera, bool) and -len(self) <= camera < len(self):
            return camera % len(self)
        raise unknown("camera", camera, self.names)

    def __getitem__(self, camera: str | int) -> Camera:
        return self.cameras[self.index(camera)]

    def __iter__(self) -> Iterator[Camera]:
        return iter(self.cameras)

    def select(self, cameras: Iterable[str | int], *, keep_world: bool = False) -> "Rig":
        """Return a rig that shares these cameras, in the coordinates of the first of them. Its poses are a copy.

        Args:
            cameras: Names or indices, in the new order.
            keep_world: Stay in the world frame instead, if the rig has one.

        Raises:
            CalibrationError: If no camera is given, or if one is unknown or is given twice.
        """
        chosen = [self.index(camera) for camera in cameras]
        if len(set(chosen)) < max(len(chosen), 1):
            raise CalibrationError("Select one or more cameras, each once.")
        named = {self.names[index]: self.cameras[index] for index in chosen}
        if keep_world and self.world:
            return self._like(named, self.poses[chosen].copy())
        return Rig(named, (self.poses[chosen[1:]] @ self.poses[chosen[0]].inverse()).copy(), unit=self.unit)

    def _like(self, cameras: Mapping[str, Camera] | None, poses: Poses) -> "Rig":
        """Return a rig with the same unit and world frame, and by default the same cameras."""
        rig = Rig(cameras or dict(zip(self.names, self.cameras)), poses, unit=self.unit)
        rig.world = self.world
        return rig

    def description(self) -> dict[str, str]:
        """Return ``unit`` and ``world`` by name, as far as they are set."""
        return {name: value for name, value in (("unit", self.unit), ("world", self.world)) if value}

    def in_world(self, pose: Poses, *, z_up: bool = False) -> "Rig":
        """Return a rig that shares these cameras, and that projects and triangulates in a frame of your choice.

        Args:
            pose: One pose, from that frame to this rig's coordinates. The pose of a target on the floor is one.
            z_up: Rotate the frame by 180 degrees about its x axis if its z axis points away from the cameras, as a
                target's does.

        Raises:
            CalibrationError: If ``pose`` is not one finite pose.
        """
        if not isinstance(pose, Poses) or len(pose) != 1 or not pose.matrices.isfinite().all():
            raise CalibrationError("A world frame is given by one finite tl.Poses, from the world to the rig.")
        rig = self._like(None, (self.poses @ pose.copy().to(self.poses.rotation)).copy()._frozen_like(self.poses))
        if z_up and rig.centres[:, 2].mean() < 0:
            rig = rig.in_world(Poses([[math.pi, 0, 0]], [[0, 0, 0]]))
        rig.world = "z_up" if z_up else "given"
        return rig

    def scaled(self, factor: float, unit: Unit | None = None) -> "Rig":
        """Return a rig that shares these cameras, with every length multiplied by ``factor``, and then in ``unit``.

        Args:
            factor: A positive number.
            unit: ``"m"``, ``"cm"``, ``"mm"``, ``"in"`` or ``"squares"``.
        """
        translation = self.poses.translation.detach() * positive_number("scale", factor)
        rig = self._like(None, Poses(self.poses.rotation.detach(), translation)._frozen_like(self.poses))
        rig.unit = checked_unit(unit)
        return rig

    def in_unit(self, unit: Unit) -> "Rig":
        """Return the rig converted to another unit. If its own is not known, it is taken to be in this one already.

        Args:
            unit: ``"m"``, ``"cm"``, ``"mm"``, ``"in"`` or ``"squares"``.

        Raises:
            CalibrationError: If just one of the two units is ``"squares"``, whose size is not known.
        """
        if self.unit in (None, checked_unit(unit)):
            return self.scaled(1.0, unit)
        if self.unit not in METRES or unit not in METRES:
            raise CalibrationError(
                f"A rig in {self.unit} cannot be converted to {unit}, since a square's size is not known. Scale it "
                "instead."
            )
        return self.scaled(METRES[self.unit] / METRES[unit], unit)

    @property
    def centres(self) -> Tensor:
        """Where each camera is, in the rig's coordinates, ``(C, 3)``."""
        return -(rotations.to_matrix(self.poses.rotation) * self.poses.translation[..., None]).sum(-2)

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return what ``project`` returns.

        Args:
            points: ``(..., 3)`` in the rig's coordinates and unit.
        """
        return self.project(points)

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Project points into every camera.

        Args:
            points: ``(..., 3)`` in the rig's coordinates and unit.

        Returns:
            The pixels ``(C, ..., 2)``, and which are valid. A valid pixel may lie outside its image: see
            ``contains``.

        Raises:
            CalibrationError: If the points have another shape.
        """
        points = as_input("rig", self.poses.rotation, points)
        if points.shape[-1:] != (3,):
            raise CalibrationError(f"Expected points of shape (..., 3), got {tuple(points.shape)}.")
        placed = self.poses(points.reshape(-1, 3)).reshape(len(self), *points.shape)
        pixels, valid = zip(*(camera.project(own) for camera, own in zip(self.cameras, placed)))
        return torch.stack(pixels), torch.stack(valid)

    def contains(self, pixels: Tensor) -> Tensor:
        """Return a mask ``(C, ...)`` of the pixels that lie in their cameras' images.

        Args:
            pixels: ``(C, ..., 2)``, in the order of the cameras.
        """
        return torch.stack([camera.contains(own) for camera, own in zip(self.cameras, pixels, strict=True)])

    def triangulate(self, pixels: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Triangulate points from their pixels, differentiably.

        Args:
            pixels: ``(C, ..., 2)``, in the order of the cameras.
            seen: Booleans ``(C, ...)`` that say which pixels count. One that is NaN or has no ray never does.

        Returns:
            The points ``(..., 3)`` in the rig's coordinates, and which are valid. A point is valid if at least two
            rays, which are not parallel, meet ahead of their cameras. The others are zero.

        Raises:
            CalibrationError: If the pixels or ``seen`` have another shape.
        """
        pixels = as_input("rig", self.poses.rotation, pixels)
        if pixels.ndim < 2 or pixels.shape[0] != len(self) or pixels.shape[-1] != 2:
            raise CalibrationError(f"This rig takes pixels of shape ({len(self)}, ..., 2), got {tuple(pixels.shape)}.")
        flat = pixels.reshape(len(self), -1, 2)
        rays, used = map(torch.stack, zip(*(camera.unproject(own) for camera, own in zip(self.cameras, flat))))
        if seen is not None:
            seen = torch.as_tensor(seen, device=used.device)
            if seen.shape != pixels.shape[:-1]:
                raise CalibrationError(f"seen must have the shape {tuple(pixels.shape[:-1])}, not {tuple(seen.shape)}.")
            used = used & seen.bool().reshape(used.shape)
        with modes.full_precision(rays):
            rays = exact_matmul(rays, rotations.to_matrix(self.poses.rotation.to(rays.dtype)))
            focals = torch.stack([each.focal.mean() * each.projection.axis_scale() for each in self.cameras])
            origins = self.centres.to(rays)[:, None]
            focals = (focals / focals.max()).to(rays)[:, None]
            step = chunk_size(rays) // len(self)
            parts = zip(rays.split(step, 1), used.split(step, 1)) if modes.readable(rays) else [(rays, used)]
            points, valid = map(torch.cat, zip(*(intersect(origins, own, flags, focals) for own, flags in parts)))
        return points.reshape(*pixels.shape[1:-1], 3), valid.reshape(pixels.shape[1:-1])

    def extra_repr(self) -> str:
        return ", ".join(self.names)


def _after_identity(poses: Poses) -> Poses:
    """Prepend the identity pose. Parameters become new parameters, and any other tensor keeps its graph."""
    parts = (t.detach() if isinstance(t, nn.Parameter) else t for t in (poses.rotation, poses.translation))
    return Poses(*(torch.nn.functional.pad(part, (0, 0, 1, 0)) for part in parts))._frozen_like(poses)
