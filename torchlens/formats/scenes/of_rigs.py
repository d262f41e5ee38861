"""A rig for COLMAP and nerfstudio: a scene of one frame, with an image for each camera and no points."""

import json
from pathlib import Path
from typing import Any

from torchlens.formats.cameras import RIG_IMAGE, CameraRecord
from torchlens.formats.scenes import colmap, nerfstudio
from torchlens.formats.scenes.colmap_records import CAMERA_SENSOR, Frame, SensorRig
from torchlens.formats.scenes.colmap_rigs import poses_of
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.geometry.scene import Scene
from torchlens.geometry.stacking import stack
from torchlens.geometry.transforms import RigidTransform


def _scene(rig: Rig, folder: str = "") -> Scene:
    return Scene(stack(list(rig)), rig.poses.copy(), [f"{folder}{name}{RIG_IMAGE}" for name in rig.names])


def _quaternion_poses(poses: Poses) -> list[tuple[float, ...]]:
    return poses_of(
        RigidTransform.from_vectors(*(each.detach().cpu().double() for each in (poses.rotation, poses.translation)))
    )


def nerfstudio_rig(rig: Rig) -> str:
    return str(nerfstudio.files_of(_scene(rig, "images/"), nerfstudio.NAME)[nerfstudio.NAME])


def colmap_rig_config(rig: Rig) -> str:
    """Return the file for ``colmap rig_configurator``, which puts the rig on a project's own images."""
    cameras: list[dict[str, Any]] = []
    for name, camera, pose in zip(rig.names, rig, _quaternion_poses(rig.select(rig.names).poses)):
        record = CameraRecord.of(camera)
        entry: dict[str, Any] = {
            "image_prefix": f"{name}/",
            "camera_model_name": record.model,
            "camera_params": record.values,
        }
        place = {"cam_from_rig_rotation": pose[:4], "cam_from_rig_translation": pose[4:]}
        cameras.append(entry | (place if cameras else {"ref_sensor": True}))
    return json.dumps([{"cameras": cameras}], indent=2) + "\n"


def colmap_rig(rig: Rig, folder: Path, suffix: str) -> dict[str, str | bytes]:
    """Return the files of a model, and the rig's configuration. The frame's pose is from the rig's own coordinates."""
    _, *others = _quaternion_poses(rig.select(rig.names).poses)
    sensors = SensorRig(1, (CAMERA_SENSOR, 1), {(CAMERA_SENSOR, number): pose for number, pose in enumerate(others, 2)})
    images = [(CAMERA_SENSOR, number, number) for number in range(1, len(rig) + 1)]
    codec = colmap.CODECS[suffix]
    files = colmap.files_of(_scene(rig), suffix) | {
        f"rigs{suffix}": codec.write_rigs([sensors]),
        f"frames{suffix}": codec.write_frames([Frame(1, 1, _quaternion_poses(rig.poses)[0], images)]),
    }
    colmap.refuse_leftovers(folder, files)
    return files | {"rig_config.json": colmap_rig_config(rig)}
