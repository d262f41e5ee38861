"""Choosing the format of a scene."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, get_args

import torch

from torchlens.errors import CalibrationError, listed, require_type, unknown
from torchlens.files import PathLike
from torchlens.formats.scenes import colmap, nerfstudio
from torchlens.geometry.scene import Scene
from torchlens.numerics.devices import follows_its_inputs
from torchlens.staging import write_together

SceneFormat = Literal["colmap", "colmap_text", "nerfstudio"]
# Where COLMAP's and nerfstudio's own commands put a model, within a project's folder.
_SUBFOLDERS = (".", "0", "sparse/0", "sparse", "colmap/sparse/0")


@follows_its_inputs
def load_scene(path: PathLike, *, image_size: Sequence[int] | None = None) -> Scene:
    """Read a reconstruction of COLMAP's or nerfstudio's.

    Args:
        path: A COLMAP model's folder, in binary or text, or a nerfstudio JSON file, or a project's folder with either.
        image_size: (width, height), for a JSON file that lacks it and whose images are not beside it.

    Returns:
        The scene, in float64. Its poses go from the world to cameras whose x is right, y down and z ahead.

    Raises:
        CalibrationError: If the path holds no scene, or if a file is damaged.
    """
    path = Path(path)
    if not path.exists():
        raise CalibrationError(f"{path} does not exist.")
    if path.is_file():
        is_colmap = path.stem in colmap.PARTS and path.suffix in (".bin", ".txt")
        return colmap.read(path.parent, path.suffix) if is_colmap else nerfstudio.read(path, image_size)
    if (path / nerfstudio.NAME).is_file() and colmap.suffix_in(path) is None:
        return nerfstudio.read(path / nerfstudio.NAME, image_size)
    for folder in (path / each for each in _SUBFOLDERS):
        if (suffix := colmap.suffix_in(folder)) is not None:
            return colmap.read(folder, suffix)
    others = [each.name for each in sorted(path.glob("transforms*.json"))]
    raise CalibrationError(
        f"{path} holds no scene: neither COLMAP's cameras, images and points3D, nor {nerfstudio.NAME}."
        + (f" Give one of its files: {listed(others)}." if others else "")
    )


@follows_its_inputs
@torch.no_grad()
def save_scene(scene: Scene, path: PathLike, format: SceneFormat | None = None) -> Path:
    """Write a scene. Whatever has not changed since it was loaded from this format is written as it was.

    Args:
        scene: The scene to write.
        path: A folder. For nerfstudio it may also be the JSON file itself.
        format: ``colmap``, which is binary, ``colmap_text`` or ``nerfstudio``. By default it is the scene's own.

    Returns:
        The folder of a COLMAP model, or the JSON file.

    Raises:
        CalibrationError: If the format is unknown or lacks a camera's model, or if the scene has values that are not
            finite.
    """
    require_type("scene", scene, Scene)
    path = Path(path)
    if format is None:
        format = "nerfstudio" if path.suffix.lower() == ".json" else getattr(scene.source, "format", "colmap")
    if format not in get_args(SceneFormat):
        raise unknown("format", format, get_args(SceneFormat))
    scene.check()
    if not all(each.isfinite().all() for each in scene.parameters()):
        raise CalibrationError("The scene has values that are not finite, so it cannot be saved.")
    if format == "nerfstudio":
        path = path if path.suffix.lower() == ".json" else path / nerfstudio.NAME
        folder, files = path.parent, nerfstudio.files_of(scene, path.name)
    else:
        folder, files = path, colmap.files_of(scene, ".bin" if format == "colmap" else ".txt")
        colmap.refuse_leftovers(folder, files)
    write_together(folder, files)
    return path
