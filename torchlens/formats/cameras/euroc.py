"""EuRoC's sensor.yaml: one camera in Kalibr's terms, and its pose on the body."""

from functools import partial
from typing import Any

from torchlens.formats.cameras import kalibr
from torchlens.formats.cameras.common import Cameras, rigid_pose
from torchlens.formats.values import maybe_numbers, numbers
from torchlens.geometry.poses import Poses


def recognises(document: dict[Any, Any]) -> bool:
    return (
        "camera_model" in document
        and "intrinsics" in document
        and len(maybe_numbers(document["intrinsics"]) or ()) != 9
    )


def read(document: dict[Any, Any]) -> Cameras:
    return {"0": partial(kalibr.one_camera, document)}


def extrinsics(document: dict[Any, Any]) -> dict[str, Poses] | None:
    """Read the extrinsics from T_BS, which maps sensor coordinates to body coordinates."""
    if "T_BS" not in document:
        return None
    return {"0": rigid_pose("T_BS", numbers(document["T_BS"], "T_BS", 16)).inverse()}
