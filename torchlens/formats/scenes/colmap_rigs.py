"""The rigs and frames of a COLMAP model. Where they exist, COLMAP takes each image's pose from them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch

from torchlens.errors import CalibrationError, CalibrationWarning
from torchlens.formats.scenes.colmap_records import CAMERA_SENSOR, SENSOR_TYPES, Frame, Image, Pose, SensorRig
from torchlens.geometry import rotations
from torchlens.geometry.transforms import RigidTransform

IDENTITY = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
# Images still form a rig if their poses agree with it to this, in radians and as a share of the scene's size.
_RIGID = 1e-6
# The share by which float64 rounds a position in a few transforms. It matters in map coordinates.
_ROUNDING = 1e-14


class Rigs(NamedTuple):
    rigs: list[SensorRig]
    frames: list[Frame]

    @classmethod
    def of_single_cameras(cls, images: Sequence[Image]) -> "Rigs":
        rigs = [SensorRig(camera, (CAMERA_SENSOR, camera), {}) for camera in sorted({each.camera for each in images})]
        return cls(
            rigs, [Frame(each.id, each.camera, each.pose, [(CAMERA_SENSOR, each.camera, each.id)]) for each in images]
        )

    def placements(self) -> dict[int, tuple[Frame, Pose]]:
        """Return, by image id, its frame and the pose from the rig to its camera."""
        by_id = {rig.id: rig for rig in self.rigs}
        kinds = {kind for rig in self.rigs for kind, _ in (*rig.others, *filter(None, [rig.reference]))}
        if not kinds.union(kind for frame in self.frames for kind, *_ in frame.data) <= set(SENSOR_TYPES.values()):
            raise CalibrationError("Its rigs or frames have a sensor of an unknown type.")
        found = {}
        for frame in self.frames:
            for kind, camera, image in (each for each in frame.data if each[0] == CAMERA_SENSOR):
                rig = by_id.get(frame.rig, SensorRig(0, None, {}))
                pose = IDENTITY if rig.reference == (kind, camera) else rig.others.get((kind, camera))
                if pose is None:
                    raise CalibrationError(
                        f"Frame {frame.id} uses camera {camera}, which has no pose in rig {frame.rig}."
                    )
                found[image] = frame, pose
        return found

    def image_poses(self, images: Sequence[Image]) -> RigidTransform:
        placements = self.placements()
        for image in (each for each in images if each.id not in placements):
            raise CalibrationError(f"Image {image.id} is in none of its frames.")
        frames, sensors = zip(*(placements[each.id] for each in images))
        return transforms_of(sensors) @ transforms_of([frame.pose for frame in frames])

    def moved_to(self, images: Sequence[Image], changed: Mapping[int, bool]) -> "Rigs":
        """Return the rigs for images, some of whose poses have changed. Rigs that no longer hold are dissolved."""
        placements = self.placements()
        moved = {}
        for image in (each for each in images if changed[each.id]):
            frame, sensor = placements[image.id]
            from_rig = transforms_of([sensor]).inverse() @ transforms_of([image.pose])
            moved[frame.id] = image.pose if sensor == IDENTITY else poses_of(from_rig)[0]
        result = self._replace(frames=[each._replace(pose=moved.get(each.id, each.pose)) for each in self.frames])
        expected, actual = result.image_poses(images), transforms_of([each.pose for each in images])
        is_changed = torch.tensor([placements[each.id][0].id in moved for each in images])
        centres = actual.inverse().translation
        size = (centres - centres.mean(0)).abs().max() + _ROUNDING * centres.abs().max() / _RIGID + 1e-300
        shifts = (expected.inverse().translation - centres).abs().amax(1) / size
        gaps = torch.maximum(shifts, (expected.rotation - actual.rotation).abs().amax((1, 2)))
        if (gaps[is_changed] < _RIGID).all():
            return result
        warnings.warn(
            "The poses no longer keep to the model's rigs, so each camera is saved as a rig of its own.",
            CalibrationWarning,
            stacklevel=2,
        )
        return Rigs.of_single_cameras(images)


def transforms_of(poses: Sequence[Pose]) -> RigidTransform:
    values = torch.tensor(poses, dtype=torch.float64).reshape(-1, 7)
    if not values.isfinite().all() or ((values[:, :4].norm(dim=1) - 1).abs() > 0.01).any():
        raise CalibrationError("A pose is not finite, or its quaternion is not of length 1.")
    return RigidTransform.from_vectors(rotations.from_quaternion(values[:, :4]), values[:, 4:])


def poses_of(transforms: RigidTransform) -> list[Pose]:
    vectors, translations = transforms.to_vectors()
    return list(map(tuple, torch.cat([rotations.to_quaternion(vectors), translations], 1).tolist()))
