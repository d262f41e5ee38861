"""Warping image files and videos."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchlens.cli.output import Output
from torchlens.cli.remapping import DeviceRemapper, Remapper
from torchlens.detection import (
    CameraImages,
    frame_count,
    frames,
    is_near,
    is_video,
    read_tagged_image,
    upright,
    writable_name,
    writable_video_name,
    write_image,
    write_video,
)
from torchlens.errors import CalibrationError, counted, listed
from torchlens.files import WriteError
from torchlens.geometry.camera import Camera

# Rounding a resized image to whole pixels changes its aspect by less than this.
SAME_ASPECT = 0.01


def for_size(camera: Camera, size: tuple[int, int], path: Path, scale: bool) -> Camera:
    if size == camera.image_size:
        return camera
    if not scale and is_near(size, camera.image_size):  # As in calibration, they share their top left pixel.
        return camera.crop(0, 0, *size)
    mismatch = "{} is {} x {}, but the camera is for {} x {}.".format(path, *size, *camera.image_size)
    if abs(size[0] * camera.image_size[1] / (size[1] * camera.image_size[0]) - 1) > SAME_ASPECT:
        raise CalibrationError(
            f"{mismatch} Its shape differs, so it was cropped or rotated, which scaling cannot undo."
        )
    if not scale:
        raise CalibrationError(f"{mismatch} If it was only resized, add scale=true.")
    return camera.resize(size)


def output_name(file: Path) -> str:
    return writable_video_name(file) if is_video(file) else writable_name(file)


def output_names(images: CameraImages) -> list[str]:
    """Return the name of each file's copy. It is that of its frame, if the file's own does not tell frames apart."""
    own = [output_name(file) for file in images.files]
    return own if images.names is None else [frame + Path(name).suffix for frame, name in zip(images.names, own)]


def amount(files: list[Path], failures: int = 0) -> str:
    """Return the number of files that were written, with a noun that suits them."""
    kinds = {"video" if is_video(file) else "image" for file in files}
    return counted(len(files) - failures, kinds.pop() if len(kinds) == 1 else "file")


def warp_files(
    images: CameraImages,
    out: Path,
    camera_size: tuple[int, int],
    layer_for: Callable[[tuple[int, int], Path], Any],
    device: torch.device,
    span: range | None = None,
) -> list[CalibrationError]:
    """Warp each file into ``out``, with the layer for its size. An unusable file does not stop the others.

    Of a video, only the frames in ``span`` are written. A photograph keeps its EXIF orientation, unless the camera is
    for the upright image.
    """
    files = images.files
    names = dict(zip(files, output_names(images)))
    if len({name.casefold() for name in names.values()}) < len(files):
        raise CalibrationError(
            "Some photographs share a name, and would overwrite each other. Undistort one folder at a time."
        )
    remapper: Remapper | DeviceRemapper | None = None

    def warp(image: np.ndarray, file: Path) -> np.ndarray:
        nonlocal remapper
        image = images.tile.of(image)
        size = image.shape[1], image.shape[0]
        if remapper is None or remapper.source.image_size != size:
            layer = layer_for(size, file)
            remapper = Remapper(layer) if device.type == "cpu" else DeviceRemapper(layer, device)
        if len(files) > 1 or is_video(file):
            remapper.keep_map()
        return remapper(image)

    failures = []
    for file in tqdm(files, "Undistorting", leave=False, disable=None if len(files) > 1 else True):
        try:
            if is_video(file):
                chosen = itertools.islice(frames(file), *((None,) if span is None else (span.start, span.stop)))
                total = frame_count(file) if span is None else len(span)
                bar = tqdm(chosen, "Undistorting", total, leave=False, disable=None, unit=" frames")
                write_video(out / names[file], (warp(frame, file) for _, frame in bar), like=file)
            else:
                image, tag = read_tagged_image(file)
                if tag > 4 and image.shape[:2] == camera_size != image.shape[1::-1]:
                    image, tag = upright(image, tag), 1
                write_image(out / names[file], warp(image, file), tag)
        except WriteError:
            raise
        except CalibrationError as error:
            failures.append(error)
    return failures


def commit_images(output: Output) -> None:
    """Add the staged images and their camera to the folder. Earlier images stay, unless theirs was another camera."""
    earlier, names = output.earlier(), output.names()
    others = [name for name in earlier if name not in names and Path(name).suffix not in (".json", ".txt")]
    is_replaced = any(name in earlier and name.endswith(".json") and not output.is_unchanged(name) for name in names)
    if others and is_replaced and not output.overwrite:
        raise CalibrationError(
            f"{output.folder} holds images of another camera, whose file this would replace: {listed(others, 3)}. "
            "Choose another output, or add overwrite=true to remove them."
        )
    output.commit(keep_earlier=not is_replaced)


def require_no_failures(failures: list[CalibrationError], files: list[Path]) -> None:
    total = len(files)
    if 1 < len(failures) < total:
        print("\n".join(map(str, failures[1:])), file=sys.stderr)
    if failures:
        raise CalibrationError(f"{len(failures)} of {amount(files)} could not be undistorted. {failures[0]}")
