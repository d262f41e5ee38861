"""Warping image files."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchlens.detection import is_near, read_image, writable_name, write_image
from torchlens.errors import CalibrationError, counted
from torchlens.geometry.camera import Camera

# Rounding a resized image to whole pixels changes its aspect by less than this.
SAME_ASPECT = 0.01


def for_size(camera: Camera, size: tuple[int, int], path: Path, scale: bool) -> Camera:
    if size == camera.image_size:
        return camera
    if not scale and is_near(size, camera.image_size):  # As in calibration, they share their top left pixel.
        return camera.crop(0, 0, *size)
    mismatch = "{} is {} x {}, but the camera is for {} x {}.".format(path, *size, *camera.image_size)
    if not scale:
        raise CalibrationError(f"{mismatch} If it was only resized, add scale=true.")
    if abs(size[0] * camera.image_size[1] / (size[1] * camera.image_size[0]) - 1) > SAME_ASPECT:
        raise CalibrationError(
            f"{mismatch} Its shape differs, so it was cropped or rotated, which scaling cannot undo."
        )
    return camera.resize(size)


def _warped(layer: Any, image: np.ndarray) -> np.ndarray:
    """Warp one channel at a time, which lowers the peak memory for a large photograph."""
    planes = np.atleast_3d(image)
    out = np.empty((*layer.target.image_size[::-1], planes.shape[2]), planes.dtype)
    for channel in range(planes.shape[2]):
        out[..., channel] = layer(torch.from_numpy(planes[..., channel].copy())[None, None], kind="image")[0][
            0, 0
        ].numpy()
    return out.reshape(*out.shape[:2], *image.shape[2:])


def warp_files(
    files: list[Path], out: Path, layer_for: Callable[[tuple[int, int], Path], Any]
) -> list[CalibrationError]:
    """Warp each file into ``out``, with the layer for its size. A file that fails does not stop the others."""
    if len({writable_name(file).casefold() for file in files}) < len(files):
        raise CalibrationError(
            "Some photographs share a name, and would overwrite each other. Undistort one folder at a time."
        )
    layer = None
    failures = []
    for file in tqdm(files, "Undistorting", leave=False, disable=None):
        try:
            image = read_image(file)
            size = image.shape[1], image.shape[0]
            if layer is None or layer.source.image_size != size:
                layer = layer_for(size, file)
            write_image(out / writable_name(file), _warped(layer, image))
        except CalibrationError as error:
            failures.append(error)
    return failures


def require_no_failures(failures: list[CalibrationError], total: int) -> None:
    if 1 < len(failures) < total:
        print("\n".join(map(str, failures[1:])), file=sys.stderr)
    if failures:
        raise CalibrationError(f"{len(failures)} of {counted(total, 'image')} could not be undistorted. {failures[0]}")
