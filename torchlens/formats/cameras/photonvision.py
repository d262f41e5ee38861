"""PhotonVision's JSON: one calibration, or a camera's settings with one for each resolution."""

from functools import partial
from typing import Any

from torchlens import limits
from torchlens.formats.cameras import opencv
from torchlens.formats.cameras.common import Cameras, block_of, named
from torchlens.formats.cameras.lens_names import PERSPECTIVE
from torchlens.formats.hints import Hints
from torchlens.geometry.camera import Camera


def _calibrations(document: dict[Any, Any]) -> list[dict[Any, Any]]:
    listed = document.get("calibrations")
    entries = listed[: limits.KEYS] if isinstance(listed, list) else [document]
    return [each for each in entries if isinstance(each, dict) and {"cameraIntrinsics", "resolution"} <= each.keys()]


def recognises(document: dict[Any, Any]) -> bool:
    return bool(_calibrations(document))


def read(document: dict[Any, Any]) -> Cameras:
    entries = _calibrations(document)
    if len(entries) == 1:
        return {"0": partial(_camera, entries[0])}
    sizes = [
        "{:g}x{:g}".format(*named(block_of(each["resolution"], "resolution"), ("width", "height"))) for each in entries
    ]
    labels = sizes if len(set(sizes)) == len(sizes) else list(map(str, range(len(sizes))))
    return {label: partial(_camera, entry) for label, entry in zip(labels, entries)}


def _camera(entry: dict[Any, Any], hints: Hints) -> Camera:
    # Early releases call the coefficients cameraExtrinsics. What begins with calobject is about the board.
    names = {"cameraIntrinsics": "camera_matrix"} | (
        {} if "distCoeffs" in entry else {"cameraExtrinsics": "distCoeffs"}
    )
    own = {
        names.get(key, key): value
        for key, value in block_of(entry, "A calibration").items()
        if not str(key).startswith(("calobject", "observations"))
    }
    return opencv.camera(own, hints, usual=PERSPECTIVE)
