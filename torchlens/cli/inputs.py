"""The observations that a command was given: photographs, a file of detections, or the demo's."""

from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from torchlens.calibration import ModelLike, observe_photos
from torchlens.cli import settings
from torchlens.data.observations import Observations
from torchlens.data.targets import Chessboard, Target
from torchlens.data.virtual import VirtualCamera
from torchlens.detection import Album, Findings, find_files, is_image, is_video
from torchlens.errors import CalibrationError
from torchlens.formats.detections import load_observations
from torchlens.geometry.camera import Camera, checked_size

DEMO_TARGET = (9, 6, 0.025)


class Inputs(NamedTuple):
    observations: Observations
    files: list[Path]
    findings: Findings | None = None  # if the points were detected just now
    truth: Camera | None = None


def gather(paths: list[Path], config: DictConfig, model: ModelLike = "auto", **options: Any) -> Inputs:
    """``model`` and ``options`` serve for the second look at photographs, if ``auto`` cannot."""

    def observed(images: Any, target: Target | float, workers: int | None = None) -> Findings:
        second_look = "second_look" not in config or settings.number(config, "second_look", bool)
        return observe_photos(Album.of(images, workers=workers), target, second_look, model, **options)

    paths = paths or ([Path(str(config.data.path))] if config.data.get("path") else [])
    if "camera" in config.data:
        if paths:
            raise CalibrationError("data=virtual makes its own views. Drop it, or drop the paths.")
        camera, board, sampling = virtual_options(config)
        virtual = VirtualCamera(camera, board, **sampling)
        if not settings.number(config.data, "render", bool):
            return Inputs(virtual.observe(settings.number(config.data, "noise")), [], truth=virtual.camera)
        findings = observed(virtual.render(**rendering(config.data)), virtual.target)
        return Inputs(findings.observations(), [], findings, virtual.camera)
    if not paths:
        raise CalibrationError("Give a folder of photographs or a file of detections, or use data=virtual.")

    target, size = settings.target(config), settings.plain(config.image_size)
    tables = [path for path in paths if is_table(path)]
    if tables and len(paths) == 1:
        return Inputs(load_observations(paths[0], size, target), paths)
    if tables == paths:
        raise CalibrationError(
            f"Give photographs, or one file of detections, not {len(paths)}: {', '.join(map(str, paths[:3]))}."
        )
    files, workers = find_files(paths), config.data.workers and settings.number(config.data, "workers", int)
    findings = observed(files, target or any_chessboard(config), workers)
    if size is not None and checked_size(size) != findings.size:
        raise CalibrationError(f"The photographs are {findings.size}, not {tuple(size)}. Drop image_size.")
    return Inputs(findings.observations(), files, findings)


def is_table(path: Path) -> bool:
    return not (path.is_dir() or is_image(path) or is_video(path))


def any_chessboard(config: DictConfig) -> float:
    """The spacing of a chessboard whose size is to be worked out."""
    example = settings.target(config, (3, 3, 1.0))
    if not isinstance(example, Chessboard):
        raise CalibrationError("Give target.cols and target.rows. Only a chessboard's can be worked out.")
    return float(example.spacing)


def rendering(data: DictConfig) -> dict[str, Any]:
    """A data config of the user's own need not have these keys."""
    keys = [key for key in ("blur", "gamma", "vignetting", "jpeg") if data.get(key) is not None]
    return {key: settings.number(data, key) for key in keys}


def virtual_options(config: DictConfig) -> tuple[Camera, Target, dict[str, Any]]:
    """The true camera, the target, and how its poses are sampled."""
    data, truth = config.data, settings.build(config.data.camera)
    if config.image_size is not None:
        truth = truth.resize(settings.plain(config.image_size))
    views, seed = (settings.number(data, key, int) for key in ("views", "seed"))
    tilt, partial = settings.number(data, "tilt"), "partial" in data and settings.number(data, "partial", bool)
    pupil, target = (
        None if data.get("pupil") is None else settings.number(data, "pupil"),
        settings.target(config, DEMO_TARGET),
    )
    assert target is not None
    if data.get("poses") is not None:
        return truth, target, {"poses": settings.build(data.poses), "pupil": pupil, "seed": seed}
    return truth, target, {"views": views, "tilt": tilt, "partial": partial, "pupil": pupil, "seed": seed}
