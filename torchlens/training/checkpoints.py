"""Our part of a Lightning checkpoint."""

import hashlib
import pickle
from typing import Any

import torch

from torchlens.errors import CalibrationError
from torchlens.files import PathLike, blaming, check_version
from torchlens.geometry.camera import INTRINSICS, Camera
from torchlens.geometry.description import describe, describe_rig, rebuild, rebuild_rig
from torchlens.geometry.rig import Rig
from torchlens.models.catalog import Model
from torchlens.solver import Problem, RigProblem

# Version 2 brought rigs. A checkpoint of one camera is still version 1.
FORMAT_VERSION, RIG_VERSION = 1, 2


def fingerprint(problem: Problem, model: Model | list[Model], optimizer: str) -> str:
    """Tells runs apart. Stored checkpoints hold it, so it must never change for a run that they could be of."""
    views, layout = problem.views, problem.layout
    free = tuple(sorted(tuple(map(layout.index, group)) for group in layout.columns))
    extra = [(stage.name, len(stage.names)) for stage in problem.stages if stage.local]
    if isinstance(problem, RigProblem):
        extra += list(zip(map(str, problem.owners.tolist()), problem.instants.tolist()))
    content = b"".join(t.cpu().contiguous().numpy().tobytes() for t in (views.u, views.v, views.weight))
    return hashlib.sha256(content + repr((model, free, optimizer, *extra)).encode()).hexdigest()


def stored_order(problem: Problem) -> list[int]:
    """The solver's columns as a checkpoint orders them: distortion, projection, other stages, intrinsics."""
    if isinstance(problem, RigProblem):
        return list(range(len(problem.layout.columns)))
    camera, columns = problem.camera, problem.layout.columns
    rank = dict.fromkeys(camera.distortion.names, 0) | dict.fromkeys(camera.projection.names, 1)
    rank |= dict.fromkeys(INTRINSICS, 3)
    return sorted(range(len(columns)), key=lambda column: rank.get(columns[column][0], 2))


def mark(checkpoint: dict[str, Any], fingerprint: str, fitted: Camera | Rig) -> None:
    if isinstance(fitted, Rig):
        checkpoint["torchlens"] = {
            "format_version": RIG_VERSION,
            "fingerprint": fingerprint,
            "rig": describe_rig(fitted),
        }
    else:
        checkpoint["torchlens"] = {
            "format_version": FORMAT_VERSION,
            "fingerprint": fingerprint,
            "camera": describe(fitted),
        }


def require_same_run(checkpoint: dict[str, Any], fingerprint: str) -> None:
    if _our_part(checkpoint).get("fingerprint") != fingerprint:
        raise CalibrationError(
            "The checkpoint is of other views, another model or another optimizer. "
            "Resume with the settings that made it."
        )


def _our_part(checkpoint: Any) -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("torchlens"), dict):
        raise CalibrationError("It is not a torchlens checkpoint.")
    check_version(
        checkpoint["torchlens"].get("format_version"),
        RIG_VERSION if "rig" in checkpoint["torchlens"] else FORMAT_VERSION,
    )
    return checkpoint["torchlens"]


def camera_from_checkpoint(path: PathLike) -> Camera:
    """The camera in a checkpoint. Nothing but tensors and plain values is unpickled."""
    if not isinstance(camera := read(path)[0], Camera):
        raise CalibrationError(f"{path}: It holds a rig. Use rig_from_checkpoint.")
    return camera


def rig_from_checkpoint(path: PathLike) -> Rig:
    """The rig in a checkpoint. Nothing but tensors and plain values is unpickled."""
    if not isinstance(rig := read(path)[0], Rig):
        raise CalibrationError(f"{path}: It holds one camera. Use camera_from_checkpoint.")
    return rig


def load(path: PathLike) -> dict[str, Any]:
    with blaming(path):
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except OSError as error:
            raise CalibrationError(f"It cannot be read: {error.strerror}.") from error
        except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError, ValueError) as error:
            raise CalibrationError("It is not a checkpoint of tensors and plain values.") from error
        _our_part(checkpoint)
    return checkpoint


def read(path: PathLike) -> tuple[Camera | Rig, str | None]:
    """Its camera or rig, and its fingerprint."""
    ours = load(path)["torchlens"]
    with blaming(path):
        return rebuild_rig(ours["rig"]) if "rig" in ours else rebuild(ours["camera"]), ours.get("fingerprint")
