"""The observations that a command was given: photographs, a file of detections, or the demo's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from omegaconf import DictConfig

from torchlens.cli import settings
from torchlens.data.observations import Observations
from torchlens.data.virtual import VirtualCamera
from torchlens.detection import detect, find_images, is_image, read_image
from torchlens.errors import CalibrationError
from torchlens.formats.detections import load_observations
from torchlens.geometry.camera import Camera, checked_size

DEMO_TARGET = (9, 6, 0.025)


class Inputs(NamedTuple):
    observations: Observations
    files: list[Path]
    # By view name, if the points were detected just now.
    photographs: dict[str, Path | np.ndarray]
    truth: Camera | None = None

    def photograph(self, name: str) -> np.ndarray | None:
        """Grey or RGB."""
        source = self.photographs.get(name)
        image = read_image(source) if isinstance(source, Path) else source
        return image if image is None or image.ndim == 2 else image[..., 2::-1]


def gather(paths: list[Path], config: DictConfig) -> Inputs:
    paths = paths or ([Path(str(config.data.path))] if config.data.get("path") else [])
    if "camera" in config.data:
        if paths:
            raise CalibrationError("data=virtual makes its own views. Drop it, or drop the paths.")
        return _virtual(config)
    if not paths:
        raise CalibrationError("Give a folder of photographs or a file of detections, or use data=virtual.")
    target, size = settings.target(config), settings.plain(config.image_size)
    tables = [path for path in paths if not path.is_dir() and not is_image(path)]
    if tables and len(paths) == 1:
        return Inputs(load_observations(paths[0], size, target), paths, {})
    if tables == paths:
        raise CalibrationError(
            f"Give photographs, or one file of detections, not {len(paths)}: {', '.join(map(str, paths[:3]))}."
        )
    files = find_images(paths)
    if target is None:
        raise CalibrationError(
            "Describe the target, as in target=chessboard target.cols=9 target.rows=6 target.spacing=0.025. "
            "For a chessboard, cols and rows count inner corners."
        )
    observations = detect(files, target, workers=config.data.workers and settings.number(config.data, "workers", int))
    if size is not None and checked_size(size) != observations.image_size:
        raise CalibrationError(f"The photographs are {observations.image_size}, not {tuple(size)}. Drop image_size.")
    return Inputs(observations, files, {name: file for file in files for name in (file.name, str(file))})


def _virtual(config: DictConfig) -> Inputs:
    data, target = config.data, settings.target(config, DEMO_TARGET)
    assert target is not None
    truth = settings.build(data.camera)
    if config.image_size is not None:
        truth = truth.resize(settings.plain(config.image_size))
    views, seed = (settings.number(data, key, int) for key in ("views", "seed"))
    virtual = VirtualCamera(truth, target, views=views, tilt=settings.number(data, "tilt"), seed=seed)
    if not settings.number(data, "render", bool):
        return Inputs(virtual.observe(settings.number(data, "noise")), [], {}, truth)
    images = virtual.render()
    return Inputs(detect(images, target), [], {str(n): image for n, image in enumerate(images)}, truth)
