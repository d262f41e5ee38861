"""What the scene formats share."""

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.formats.cameras import NotRepresentableError
from torchlens.geometry.camera import Camera
from torchlens.geometry.scene import Scene, recentre


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy() if tensor.is_floating_point() else tensor.cpu().numpy()


def unchanged(now: Tensor, loaded: np.ndarray) -> np.ndarray:
    """Return which rows still have the values that were loaded. A cast to float32 is no change."""
    if now.shape != loaded.shape:
        return np.zeros(len(now), bool)
    return (now.detach().cpu() == torch.from_numpy(loaded).to(now.dtype)).all(-1).numpy()


def world_poses(scene: Scene, loaded: np.ndarray | None) -> tuple[Tensor, np.ndarray]:
    """Return the rotation vectors and translations ``(V, 6)`` from the world, and which are still as ``loaded``."""
    origin = scene.origin.cpu()
    rotation, translation = (each.detach().cpu() for each in (scene.poses.rotation, scene.poses.translation))
    is_kept = np.zeros(len(scene), bool)
    if loaded is not None:
        old_rotation, old_translation = torch.from_numpy(loaded).split(3, 1)
        is_kept = unchanged(rotation, array(old_rotation))
        is_kept &= unchanged(translation, array(recentre(old_rotation, old_translation, origin)))
    return torch.cat([rotation.double(), recentre(rotation, translation, -origin)], 1), is_kept


def world_points(scene: Scene, loaded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points ``(P, 3)`` in the world, and which are still as ``loaded``."""
    origin = array(scene.origin)
    return array(scene.points) + origin, unchanged(scene.points, loaded - origin)


def single_cameras(scene: Scene) -> list[Camera]:
    """Return a copy of each different camera."""
    return [scene.shared_cameras.select(index, tied=False) for index in range(len(scene.shared_cameras))]


def is_as_loaded(camera: Camera, loaded: Camera) -> bool:
    is_same_kind = (camera.image_size, camera.names, camera.projection.kind) == (
        loaded.image_size,
        loaded.names,
        loaded.projection.kind,
    )
    return is_same_kind and bool(unchanged(camera.vector()[None], array(loaded.vector()[None])).all())


def unrepresentable(format: str, error: NotRepresentableError) -> CalibrationError:
    return CalibrationError(
        f"The {format} format cannot represent one of the cameras: {error}. tl.convert_camera(camera, {format!r}) fits "
        "the nearest model that it supports."
    )
