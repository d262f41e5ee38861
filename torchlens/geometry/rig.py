"""Cameras that are fixed to each other."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError, counted, unknown
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.triangulation import intersect
from torchlens.numerics import modes
from torchlens.numerics.devices import exact_matmul
from torchlens.numerics.points import as_tensor, chunk_size


class Rig(nn.Module):
    """Cameras with fixed extrinsics. It projects points into every camera, and triangulates them from their pixels.

    Args:
        cameras: By name; or in a list, and then named cam0, cam1 and so on. Each has its own model and size.
        poses: From the rig's coordinates to each camera's. Usually the rig's are the first camera's, and then its
            pose may be left out: for a pair, ``Poses([R], [T])`` with OpenCV's R and T.
    """

    def __init__(self, cameras: Mapping[str, Camera] | Sequence[Camera], poses: Poses) -> None:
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

    def __len__(self) -> int:
        return len(self.names)

    def index(self, camera: str | int) -> int:
        """Return the index of a camera that is given by its name or its index."""
        if str(camera) in self.names and not isinstance(camera, int):
            return self.names.index(str(camera))
        if isinstance(camera, int) and not isinstance(camera, bool) and -len(self) <= camera < len(self):
            return camera % len(self)
        raise unknown("camera", camera, self.names)

    def __getitem__(self, camera: str | int) -> Camera:
        return self.cameras[self.index(camera)]

    def __iter__(self) -> Iterator[Camera]:
        return iter(self.cameras)

    def select(self, cameras: Iterable[str | int]) -> "Rig":
        """Return a rig that shares these cameras, in the coordinates of the first of them. Its poses are a copy."""
        chosen = [self.index(camera) for camera in cameras]
        if len(set(chosen)) < max(len(chosen), 1):
            raise CalibrationError("Select one or more cameras, each once.")
        poses = (self.poses[chosen[1:]] @ self.poses[chosen[0]].inverse()).copy()
        return Rig({self.names[index]: self.cameras[index] for index in chosen}, poses)

    @property
    def centres(self) -> Tensor:
        """Where each camera is, in the rig's coordinates, ``(C, 3)``."""
        return -(rotations.to_matrix(self.poses.rotation) * self.poses.translation[..., None]).sum(-2)

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The same as :meth:`project`."""
        return self.project(points)

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Pixels ``(C, ..., 2)`` of points ``(..., 3)`` in the rig's coordinates, and which are valid.

        As for one camera, a valid pixel may lie outside its image: see :meth:`contains`.
        """
        points = as_tensor(points, self.poses.rotation.dtype, self.poses.rotation.device)
        if points.shape[-1:] != (3,):
            raise CalibrationError(f"Expected points of shape (..., 3), got {tuple(points.shape)}.")
        placed = self.poses(points.reshape(-1, 3)).reshape(len(self), *points.shape)
        pixels, valid = zip(*(camera.project(own) for camera, own in zip(self.cameras, placed)))
        return torch.stack(pixels), torch.stack(valid)

    def contains(self, pixels: Tensor) -> Tensor:
        """Whether pixels ``(C, ..., 2)`` lie on their cameras' sensors."""
        return torch.stack([camera.contains(own) for camera, own in zip(self.cameras, pixels, strict=True)])

    def triangulate(self, pixels: Tensor, seen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Points ``(..., 3)`` in the rig's coordinates from their pixels ``(C, ..., 2)``, and which are valid.

        ``seen`` ``(C, ...)`` says which pixels count; one that is NaN or has no ray never does. A point is valid if
        at least two rays, which are not parallel, meet ahead of their cameras. The others are zero.
        """
        pixels = as_tensor(pixels, self.poses.rotation.dtype, self.poses.rotation.device)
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
