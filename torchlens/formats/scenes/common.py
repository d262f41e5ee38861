"""What the scene formats share."""

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.formats.cameras import NotRepresentableError
from torchlens.geometry.camera import Camera
from torchlens.geometry.scene import Scene


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy() if tensor.is_floating_point() else tensor.cpu().numpy()


def unchanged(now: Tensor, loaded: np.ndarray) -> np.ndarray:
    """Return which rows still have the values that were loaded. A cast to float32 is no change."""
    if now.shape != loaded.shape:
        return np.zeros(len(now), bool)
    return (now.detach().cpu() == torch.from_numpy(loaded).to(now.dtype)).all(-1).numpy()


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
