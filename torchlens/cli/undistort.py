"""``torchlens undistort``."""

import sys
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig
from tqdm import tqdm

from torchlens.cli import settings
from torchlens.detection import find_images, is_near, read_image, writable_name, write_image
from torchlens.errors import CalibrationError, counted
from torchlens.files import protect_inputs
from torchlens.formats.cameras import save_camera
from torchlens.geometry.camera import Camera
from torchlens.nn.warps import Undistort

# Rounding a resized image to whole pixels changes its aspect by less than this.
SAME_ASPECT = 0.01


def _for_size(camera: Camera, size: tuple[int, int], path: Path, scale: bool) -> Camera:
    if size == camera.image_size:
        return camera
    if not scale and is_near(size, camera.image_size):  # As in calibration, they share their top left pixel.
        return camera.crop(0, 0, *size)
    mismatch = "{} is {} x {}, but the camera is for {} x {}.".format(path, *size, *camera.image_size)
    if not scale:
        raise CalibrationError(f"{mismatch} If it was only resized, add scale=true.")
    if abs(size[0] * camera.image_size[1] / (size[1] * camera.image_size[0]) - 1) > SAME_ASPECT:
        raise CalibrationError(f"{mismatch} Its shape differs, so it was cropped or turned, which scaling cannot undo.")
    return camera.resize(size)


def _warped(layer: Undistort, image: np.ndarray) -> np.ndarray:
    """A channel at a time, which keeps a large photograph's memory low."""
    planes = np.atleast_3d(image)
    out = np.empty_like(planes)
    for channel in range(planes.shape[2]):
        out[..., channel] = layer(torch.from_numpy(planes[..., channel].copy())[None, None])[0][0, 0].numpy()
    return out.reshape(image.shape)


@torch.no_grad()
def run(paths: list[Path], config: DictConfig) -> None:
    camera, files, out = settings.camera(paths[0], config), find_images(paths[1:]), Path(str(config.out))
    scale = settings.number(config, "scale", bool)
    Undistort(camera, config.output, mode=config.interpolation)  # A bad setting should fail once, not per image.
    if len({writable_name(file).casefold() for file in files}) < len(files):
        raise CalibrationError(
            "Some photographs share a name, and would overwrite each other. Undistort one folder at a time."
        )
    protect_inputs([out / "camera.json", *(out / writable_name(file) for file in files)], [paths[0], *files])
    layer, failures = None, []
    for file in tqdm(files, "Undistorting", leave=False, disable=None):
        try:
            image = read_image(file)
            size = image.shape[1], image.shape[0]
            if layer is None or layer.source.image_size != size:
                layer = Undistort(_for_size(camera, size, file, scale), config.output, mode=config.interpolation)
                path = out / (
                    "camera.json" if size == camera.image_size or len(files) == 1 else "camera_{}x{}.json".format(*size)
                )
                protect_inputs([path], paths)
                save_camera(layer.target, path)
            write_image(out / writable_name(file), _warped(layer, image))
        except CalibrationError as error:
            failures.append(error)
    if len(failures) < len(files):
        print(f"Wrote {counted(len(files) - len(failures), 'image')} and the new camera to {out}")
    if len(failures) > 1 and len(failures) < len(files):
        print("\n".join(map(str, failures[1:])), file=sys.stderr)
    if failures:
        raise CalibrationError(
            f"{len(failures)} of {counted(len(files), 'image')} could not be undistorted. {failures[0]}"
        )
