"""Loading, saving and converting rigs."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import torch

from torchlens.analysis.approximation import Approximation, approximate
from torchlens.errors import CalibrationError, CalibrationWarning, counted, listed, require_type, unknown
from torchlens.files import PathLike, error_prefix, natural_order, write_whole
from torchlens.formats.cameras import (
    anipose,
    aria,
    basalt,
    euroc,
    kalibr,
    kitti,
    mrcal,
    native,
    opencv_writing,
    orb_slam,
    ost,
    ros,
)
from torchlens.formats.cameras.common import NotRepresentableError
from torchlens.formats.cameras.recognition import Parsed, parse_file, recognised
from torchlens.formats.cameras.registry import built, content_of, convert_camera, format_for
from torchlens.formats.cameras.units import FORMATS_IN_METRES, could_be_in_metres, in_metres
from torchlens.formats.hints import Hints
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig, World, checked_unit

RigFormat = Literal[
    "torchlens", "opencv", "opencv_xml", "ros", "kalibr", "anipose", "colmap", "colmap_binary", "nerfstudio"
]
# Each gives a file's text, or several files' by name.
_WRITERS: dict[str, Callable[[Rig], str | Mapping[str, str]]] = {
    "torchlens": native.write,
    "opencv": opencv_writing.write_yaml,
    "opencv_xml": opencv_writing.write_xml,
    "ros": ros.write_pair,
    "kalibr": kalibr.write,
    "anipose": anipose.write,
}
_SCENE_FORMATS = ("colmap", "colmap_binary", "nerfstudio")
RIG_FORMATS = (*_WRITERS, *_SCENE_FORMATS)
FORMATS_WITH_A_WORLD = ("torchlens", "anipose", *_SCENE_FORMATS)
_IN_METRES = (ros.read, ost.read, kalibr.read, euroc.read, basalt.read, orb_slam.read, kitti.read, aria.read)
_ONE_CAMERA_A_FILE = (ros.read, ost.read, euroc.read, mrcal.read)


class NoRig(CalibrationError):
    """The files are valid, but hold no extrinsics between cameras."""


def rig_files(path: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if len(paths) == 1 and paths[0].is_dir():
        if len(sensors := sorted(paths[0].glob("cam*/sensor.yaml"))) == 2:  # EuRoC's mav0
            return sensors
        inside = [
            each for each in paths[0].iterdir() if each.suffix.lower() in (".yaml", ".yml", ".xml", ".cameramodel")
        ]
        if len(inside) != 2:
            raise CalibrationError(
                f"{paths[0]} is a folder with {counted(len(inside), 'YAML or XML file')}. A rig's folder holds just "
                "two: a ROS pair, or OpenCV's intrinsics and extrinsics."
            )
        return sorted(inside, key=lambda each: natural_order(each.name))
    if not 1 <= len(paths) <= 2:
        raise CalibrationError(f"A rig is in one file or two, not {len(paths)}.")
    return paths


def load_rig(
    path: PathLike | Sequence[PathLike],
    *,
    image_size: Sequence[int] | None = None,
    fisheye: bool | None = None,
    first: str | None = None,
) -> Rig:
    """Read a float64 rig from any file that places several cameras, such as rig.json or Kalibr's camchain.

    Args:
        path: The file. A pair from ROS, EuRoC or mrcal, or OpenCV's intrinsics and extrinsics, are given as two paths
            or as their folder.
        image_size: (width, height), if the file lacks it.
        fisheye: Whether four coefficients are a fisheye's, if the file does not say.
        first: The camera that R and T start from, if the cameras have names such as rgb and ir. Without it, that is the
            first in the file, with a warning.

    Returns:
        The rig.

    Raises:
        CalibrationError: If the file is damaged, or has no poses between its cameras.
    """
    paths = rig_files(path)
    files = [parse_file(each) for each in paths]
    with error_prefix(" and ".join(map(str, paths))):
        if len(files) == 2 and files[0].read is files[1].read and files[0].read in _ONE_CAMERA_A_FILE:
            return _with_unit(_pair(files, paths, Hints(image_size, fisheye)), files[0])
        parsed = files[0] if len(files) == 1 else _merged(*files)
        cameras = parsed.cameras()
        extrinsics = parsed.extrinsics(parsed.document)
    if (
        extrinsics is None
        or extrinsics.keys() != cameras.keys()
        or (len(cameras) < 2 and parsed.read is not native.read)
    ):
        raise NoRig(
            f"{paths[0]}: It holds {counted(len(cameras), 'camera')}, but no poses between cameras. A pair from "
            "ROS, EuRoC or mrcal needs both of its files, and OpenCV's needs R and T."
        )
    with error_prefix(paths[0]):
        if parsed.guesses_the_order:
            extrinsics = _in_order(extrinsics, first, paths[0])
        elif first is not None and first != next(iter(extrinsics)):
            raise CalibrationError(f"The file states that {next(iter(extrinsics))} is the first camera. Drop first=.")
        rig = Rig(
            {label: built(cameras[label], Hints(image_size, fisheye), paths[0]) for label in extrinsics},
            _joined(extrinsics),
        )
        if parsed.read is native.read:
            return _described(rig, parsed.document)
        if parsed.read is anipose.read:
            rig.world = "given" if rig.poses.rotation[0].any() or rig.poses.translation[0].any() else None
            return _described(rig, anipose.description(parsed.document, paths[0]))
    return _with_unit(rig.select(rig.names), parsed)


def _in_order(extrinsics: dict[str, Poses], first: str | None, path: Path) -> dict[str, Poses]:
    labels = list(extrinsics)
    if first is None:
        warnings.warn(
            f"{path}: It does not say which camera is first, so R and T are taken to go from {labels[0]} to "
            f"{labels[1]}. Add first={labels[0]} to confirm that, or first={labels[1]} if it is the other way round.",
            CalibrationWarning,
            stacklevel=3,
        )
    elif first not in labels:
        raise unknown("first camera", first, labels)
    return dict(zip(labels[::-1] if first == labels[1] else labels, extrinsics.values()))


def _described(rig: Rig, description: Mapping[Any, Any]) -> Rig:
    """Restore what ``Rig.description`` gave."""
    rig.unit = checked_unit(description.get("unit"))
    if description.get("world") in get_args(World):
        rig.world = description["world"]
    return rig


def _with_unit(rig: Rig, parsed: Parsed) -> Rig:
    rig.unit = "m" if parsed.read in _IN_METRES and could_be_in_metres(rig) else None
    return rig


def _joined(extrinsics: dict[str, Poses]) -> Poses:
    return Poses(
        *(torch.cat(parts).detach() for parts in zip(*((p.rotation, p.translation) for p in extrinsics.values())))
    )


def _merged(first: Parsed, second: Parsed) -> Parsed:
    if not (isinstance(first.document, dict) and isinstance(second.document, dict)):
        raise CalibrationError("Two files make a rig only as a ROS pair, or as OpenCV's intrinsics and extrinsics.")
    if both := [key for key, value in first.document.items() if second.document.get(key, value) != value]:
        raise CalibrationError(f"They differ in {listed(both)}, so they are not two halves of one rig.")
    return recognised(first.document | second.document)


def _pair(files: list[Parsed], paths: list[Path], hints: Hints) -> Rig:
    labels = [next(iter(each.cameras())) for each in files]
    choices = labels, [path.stem for path in paths], [path.parent.name for path in paths]
    names = next((own for own in choices if own[0] != own[1]), ["left", "right"])
    cameras, extrinsics = {}, {}
    for name, label, each, path in zip(names, labels, files, paths):
        cameras[name] = built(each.cameras()[label], hints, path)
        extrinsics[name] = (each.extrinsics(each.document) or {}).get(label)
    found = {name: each for name, each in extrinsics.items() if each is not None}
    if len(found) < 2 or not any(each.translation.any() for each in found.values()):
        holder = "projection_matrix" if files[0].read in (ros.read, ost.read) else "file"
        raise CalibrationError(f"Neither {holder} holds a baseline, so they were not calibrated as a pair.")
    return Rig(cameras, _joined(found)).select(sorted(names, key=lambda name: bool(found[name].translation.any())))


def rig_format_for(path: PathLike, format: str | None) -> Any:
    """A YAML file whose name has "camchain" in it is Kalibr's."""
    if format is None and "camchain" in Path(path).name.lower() and Path(path).suffix.lower() in (".yaml", ".yml"):
        return "kalibr"
    return format_for(path, format)


def _require_rig(rig: Rig, format: str) -> None:
    require_type("rig", rig, Rig)
    if format not in RIG_FORMATS:
        raise CalibrationError(
            f"A rig is written as torchlens, opencv, ros, kalibr, anipose, colmap or nerfstudio, not as {format}."
        )
    if not rig.poses.matrices.isfinite().all():
        raise CalibrationError("The rig has poses that are not finite, so it cannot be saved.")


def _files(rig: Rig, path: Path, format: str) -> Mapping[Path, str | bytes]:
    if format in _WRITERS:
        content = _WRITERS[format](rig)
        return {path: content} if isinstance(content, str) else {path / name: text for name, text in content.items()}
    from torchlens.formats import scenes  # Scenes are made of these formats' cameras, so they are imported later.

    suffix = path.suffix.lower()
    if format == "nerfstudio":
        return {path if suffix == ".json" else path / "transforms.json": scenes.nerfstudio_rig(rig)}
    if suffix == ".json":
        return {path: scenes.colmap_rig_config(rig)}
    if suffix in (".txt", ".bin"):
        if path.stem not in ("cameras", "rigs"):
            raise CalibrationError(
                f"COLMAP keeps a rig in several files. Give a folder with format=colmap, not {path.name}."
            )
        path = path.parent
    files = scenes.colmap_rig(rig, path, ".bin" if format == "colmap_binary" else ".txt")
    return {path / name: content for name, content in files.items()}


@torch.no_grad()
def rig_outputs(rig: Rig, path: PathLike, format: str) -> list[Path]:
    """Return the files that ``save_rig`` would write."""
    return list(_files(rig, Path(path), format))


@torch.no_grad()
def save_rig(rig: Rig, path: PathLike, format: RigFormat | None = None) -> Path:
    """Write a rig without loss.

    For ``ros`` and ``kalibr`` the lengths are converted to metres if the rig's unit is known, and there is a warning
    if they cannot be metres.

    Args:
        rig: The rig, such as ``result.rig``.
        path: The file to write, or for ``ros`` and ``colmap`` a folder.
        format: ``torchlens``, ``opencv``, ``ros``, ``kalibr``, ``anipose``, ``colmap`` or ``nerfstudio``. By default it
            follows the file's name.

    Returns:
        The path of the file or the folder.

    Raises:
        CalibrationError: If the format lacks a camera's model. ``convert_rig`` fits those that it has.
    """
    format = rig_format_for(path, format)
    _require_rig(rig, format)
    for name, camera in zip(rig.names, rig):
        try:
            content_of(camera, format)
        except NotRepresentableError as error:
            raise CalibrationError(
                f"The {format} format cannot represent camera {name}: {error}. tl.convert_rig(rig, {format!r}) or "
                "torchlens convert fits the nearest models that it supports."
            ) from error
    if format in FORMATS_IN_METRES:
        rig = in_metres(rig, format)
    for file, content in _files(rig, Path(path), format).items():
        write_whole(file, content)
    return Path(path)


class RigApproximation(NamedTuple):
    """A rig whose cameras imitate those of another one. Printing it states the errors.

    Attributes:
        rig: The new rig. Any rotation of a camera is already in its poses.
        cameras: Each camera's approximation, by name.
    """

    rig: Rig
    cameras: dict[str, Approximation]

    def __str__(self) -> str:
        return "\n".join(f"{name}: {each}" for name, each in self.cameras.items())


def convert_rig(rig: Rig, format: RigFormat, *, rotate: bool | None = None) -> RigApproximation:
    """Convert each camera of a rig to a model that the format supports, as ``convert_camera`` does.

    Args:
        rig: The rig to convert.
        format: The name of a format, as in ``save_rig``.
        rotate: Let each new camera look in a slightly different direction, as in ``convert_camera``. Any rotation is
            put into the poses.

    Returns:
        The new rig, and each camera's error. The rig is in the world frame if it has one, and otherwise in the
        coordinates of its new first camera.

    Raises:
        CalibrationError: If the format is unknown.
    """
    _require_rig(rig, format)
    cameras = {name: convert_camera(camera, format, rotate=rotate) for name, camera in zip(rig.names, rig)}
    if format == "nerfstudio" and len({each.camera.projection.kind for each in cameras.values()}) > 1:
        # All cameras of its scene have one model, and only the fisheye can stand in for every lens.
        others = (name for name, each in cameras.items() if each.camera.projection.kind == "perspective")
        cameras |= {name: approximate(rig[name], "fisheye", rotate=bool(rotate)) for name in others}
    if all(each.difference is None for each in cameras.values()):
        return RigApproximation(rig, cameras)
    still = torch.zeros_like(rig.poses.rotation)
    turns = [
        none if c.difference is None else c.difference.rotation.to(none) for c, none in zip(cameras.values(), still)
    ]
    turned = rig._like(
        {name: each.camera for name, each in cameras.items()}, Poses(torch.stack(turns), still) @ rig.poses
    )
    return RigApproximation(turned.select(rig.names, keep_world=True), cameras)


def is_mainly_one_camera(path: PathLike) -> bool:
    """Return whether a file describes one rectified camera, and only adds the baseline to a second one like it."""
    if not Path(path).is_file() or (parsed := parse_file(path)).read is not orb_slam.read:
        return False
    with error_prefix(path):
        return orb_slam.is_one_camera_with_bf(parsed.document)
