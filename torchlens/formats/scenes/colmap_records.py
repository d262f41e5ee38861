"""A COLMAP model as its files have it, whether they are binary or text."""

from typing import NamedTuple

import numpy as np

from torchlens import limits
from torchlens.errors import CalibrationError

KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])  # The point is -1 if there is none.
POINT = np.dtype([("id", "<i8"), ("position", "<f8", 3), ("color", "u1", 3), ("error", "<f8"), ("length", "<i8")])
CAMERA_SENSOR = 0
SENSOR_TYPES = {"INVALID": -1, "CAMERA": CAMERA_SENSOR, "IMU": 1}

# A pose is qw, qx, qy, qz, tx, ty, tz. A sensor is its type and its number.
Pose = tuple[float, ...]
Sensor = tuple[int, int]


class Image(NamedTuple):
    id: int
    pose: Pose
    camera: int
    name: str
    keypoints: np.ndarray  # of KEYPOINT


class Points(NamedTuple):
    table: np.ndarray  # (P,) of POINT
    tracks: np.ndarray  # (M, 2): the image's id and the keypoint's index, one point after another


class SensorRig(NamedTuple):
    id: int
    reference: Sensor | None
    others: dict[Sensor, Pose | None]  # from the rig to each sensor


class Frame(NamedTuple):
    id: int
    rig: int
    pose: Pose  # from the world to the rig
    data: list[tuple[int, int, int]]  # the sensor's type and number, and the image's id


def require_count(count: int, noun: str) -> None:
    most = limits.SCENE_POINTS if noun == "points" else limits.VIEWS
    if count > most:
        raise CalibrationError(f"It has {count:,} {noun}, which is more than the limit of {most:,}.")
