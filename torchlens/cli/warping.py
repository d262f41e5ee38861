"""Warping image files and videos."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchlens.cli.remapping import Remapper
from torchlens.detection import (
    frame_count,
    frames,
    is_near,
    is_video,
    read_image,
    writable_name,
    writable_video_name,
    write_image,
    write_video,
)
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


def output_name(file: Path) -> str:
    return writable_video_name(file) if is_video(file) else writable_name(file)


def amount(files: list[Path], failures: int = 0) -> str:
    """Return the number of files that were written, with a noun that suits them."""
    kinds = {"video" if is_video(file) else "image" for file in files}
    return counted(len(files) - failures, kinds.pop() if len(kinds) == 1 else "file")


def warp_files(
    files: list[Path], out: Path, layer_for: Callable[[tuple[int, int], Path], Any], span: range | None = None
) -> list[CalibrationError]:
    """Warp each file into ``out``, with the layer for its size. A file that fails does not stop the others.

    Of a video, only the frames in ``span`` are written.
    """
    if len({output_name(file).casefold() for file in files}) < len(files):
        raise CalibrationError(
            "Some photographs share a name, and would overwrite each other. Undistort one folder at a time."
        )
    remapper = None

    def warp(image: np.ndarray, file: Path) -> np.ndarray:
        nonlocal remapper
        size = image.shape[1], image.shape[0]
        if remapper is None or remapper.source.image_size != size:
            remapper = Remapper(layer_for(size, file))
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
                write_video(out / output_name(file), (warp(frame, file) for _, frame in bar), like=file)
            else:
                write_image(out / output_name(file), warp(read_image(file), file))
        except CalibrationError as error:
            failures.append(error)
    return failures


def require_no_failures(failures: list[CalibrationError], files: list[Path]) -> None:
    total = len(files)
    if 1 < len(failures) < total:
        print("\n".join(map(str, failures[1:])), file=sys.stderr)
    if failures:
        raise CalibrationError(f"{len(failures)} of {amount(files)} could not be undistorted. {failures[0]}")
