"""Loading, saving and converting rigs."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch

from torchlens.analysis.approximation import Approximation
from torchlens.errors import CalibrationError, counted, listed
from torchlens.files import PathLike, error_prefix, natural_order, write_whole
from torchlens.formats.cameras import euroc, kalibr, mrcal, native, opencv_writing, ost, ros
from torchlens.formats.cameras.common import NotRepresentableError
from torchlens.formats.cameras.recognition import Parsed, parse_file, recognised
from torchlens.formats.cameras.registry import built, content_of, convert_camera, format_for
from torchlens.formats.hints import Hints
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig

RigFormat = Literal["torchlens", "opencv", "opencv_xml", "ros", "kalibr"]
# Each gives a file's text, or several files' by name.
_WRITERS: dict[str, Callable[[Rig], str | dict[str, str]]] = {
    "torchlens": native.write,
    "opencv": opencv_writing.write_yaml,
    "opencv_xml": opencv_writing.write_xml,
    "ros": ros.write_pair,
    "kalibr": kalibr.write,
}
RIG_FORMATS = tuple(_WRITERS)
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
    path: PathLike | Sequence[PathLike], *, image_size: Sequence[int] | None = None, fisheye: bool | None = None
) -> Rig:
    """Read a float64 rig from any file that places several cameras, such as rig.json or Kalibr's camchain.

    A pair from ROS, EuRoC or mrcal, or OpenCV's intrinsics and extrinsics, are given as two paths or as their folder.
    ``image_size`` and ``fisheye`` are ``load_camera``'s.
    """
    paths = rig_files(path)
    files = [parse_file(each) for each in paths]
    with error_prefix(" and ".join(map(str, paths))):
        if len(files) == 2 and files[0].read is files[1].read and files[0].read in _ONE_CAMERA_A_FILE:
            return _pair(files, paths, Hints(image_size, fisheye))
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
        rig = Rig(
            {label: built(cameras[label], Hints(image_size, fisheye), paths[0]) for label in extrinsics},
            _joined(extrinsics),
        )
    return rig if parsed.read is native.read else rig.select(rig.names)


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
    if not isinstance(rig, Rig):
        raise CalibrationError(f"Expected a Rig, such as result.rig, not {type(rig).__name__}.")
    if format not in _WRITERS:
        raise CalibrationError(f"A rig is written as torchlens, opencv, ros or kalibr, not as {format}.")
    if not rig.poses.matrices.isfinite().all():
        raise CalibrationError("The rig has poses that are not finite, so it cannot be saved.")


@torch.no_grad()
def save_rig(rig: Rig, path: PathLike, format: RigFormat | None = None) -> Path:
    """Write a rig without loss, or raise an error. For models that the format lacks, see :func:`convert_rig`.

    ``format`` is ``torchlens``, ``opencv``, ``ros`` or ``kalibr``; by default it follows the file's name. For ``ros``,
    ``path`` is a folder, which gets left.yaml and right.yaml.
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
    content = _WRITERS[format](rig)
    if isinstance(content, str):
        return write_whole(path, content)
    for name, text in content.items():
        write_whole(Path(path, name), text)
    return Path(path)


class RigApproximation(NamedTuple):
    """A converted rig. ``cameras`` has each camera's error, and any rotation is already in the rig's poses."""

    rig: Rig
    cameras: dict[str, Approximation]

    def __str__(self) -> str:
        return "\n".join(f"{name}: {each}" for name, each in self.cameras.items())


def convert_rig(rig: Rig, format: RigFormat, *, rotate: bool | None = None) -> RigApproximation:
    """Convert each camera with ``convert_camera``. The result is in the coordinates of the new first camera."""
    _require_rig(rig, format)
    cameras = {name: convert_camera(camera, format, rotate=rotate) for name, camera in zip(rig.names, rig)}
    if all(each.difference is None for each in cameras.values()):
        return RigApproximation(rig, cameras)
    still = torch.zeros_like(rig.poses.rotation)
    turns = [
        none if c.difference is None else c.difference.rotation.to(none) for c, none in zip(cameras.values(), still)
    ]
    turned = Rig({name: each.camera for name, each in cameras.items()}, Poses(torch.stack(turns), still) @ rig.poses)
    return RigApproximation(turned.select(rig.names), cameras)
