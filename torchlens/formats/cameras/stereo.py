"""A rectified pair as OpenCV and ROS store it: for each camera a rotation R and a projection P."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.errors import CalibrationError, counted
from torchlens.formats.cameras.common import pose
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rectification import PairOrientation, disparity_matrix, projection_matrices, rectified_cameras
from torchlens.geometry.rig import Rig

# The ``output`` that is the rectified camera of the file.
STORED = "stored"
# Files round R and P. They belong to a rig if they give its pose to this, in radians and as a share of the baseline.
_SAME_POSE = 1e-3


class Rectified(NamedTuple):
    cameras: Sequence[Camera]
    rotations: Tensor  # (2, 3, 3)
    projections: Tensor  # (2, 3, 4)
    axis: int  # the image's axis along the baseline
    baseline: Tensor  # the second camera's translation along it

    @property
    def disparity(self) -> Tensor:
        """OpenCV's Q."""
        return disparity_matrix(self.cameras, self.axis, self.baseline)

    def rig(self, like: Rig) -> Rig:
        """Return the rectified pair, with the names and the unit of the original one."""
        translation = self.baseline * torch.eye(3).to(self.baseline)[self.axis, None]
        return Rig(dict(zip(like.names, self.cameras)), Poses(translation * 0, translation), unit=like.unit)


def require_pair(rig: Rig, format: str) -> None:
    if len(rig) != 2:
        raise CalibrationError(
            f"The {format} format holds a pair, but the rig has {counted(len(rig), 'camera')}. Pick two with "
            "rig.select([a, b]) or camera=[a,b], or use format=kalibr."
        )


@torch.no_grad()
def computed(rig: Rig, orientation: PairOrientation, framing: Any = "same") -> Rectified:
    """Return the rectification that ``tl.nn.Rectify`` uses."""
    rotations, baseline = orientation.apply(rig.poses.matrices)
    cameras = rectified_cameras(rig, orientation, framing, None)
    projections = projection_matrices(cameras, orientation.axis, baseline)
    return Rectified(cameras, rotations, projections, orientation.axis, baseline)


def stored_camera(camera: Camera) -> tuple[Camera, Tensor]:
    """Return the rectified camera of the file that this one was read from, and the rotation ``(3, 3)`` to it."""
    known = camera.provenance
    if not known.projection:
        raise CalibrationError("output=stored needs a file with a projection matrix P, as ROS's has.")
    matrix = torch.tensor(known.projection, dtype=torch.float64).view(3, 4)[:, :3]
    rotation = pose("The rectification matrix", known.rectification).matrices[0, :3, :3].detach()
    return Camera(matrix, camera.image_size).requires_grad_(False), rotation


@torch.no_grad()
def stored(rig: Rig) -> Rectified | None:
    """Return the rectification of the files that a pair was read from, if they had one that still describes it."""
    known = [each.provenance for each in rig]
    if not all(each.projection for each in known) or any(known[0].projection[3::4]):
        return None
    first, second = (from_common_frame(each.rectification, each.projection) for each in known)
    ours = rig.select(rig.names).poses[1].copy().to("cpu", torch.float64)
    gap = second @ first.inverse() @ ours.inverse()
    if gap.rotation.norm() > _SAME_POSE or gap.translation.norm() > _SAME_POSE * ours.translation.norm():
        return None
    rotations, projections = (
        torch.tensor([getattr(each, key) for each in known], dtype=torch.float64).view(2, 3, -1)
        for key in ("rectification", "projection")
    )
    axis = int(projections[1, :2, 3].abs().argmax())
    cameras = [stored_camera(each)[0] for each in rig]
    return Rectified(cameras, rotations, projections, axis, projections[1, axis, 3] / projections[1, axis, axis])


def rectification(pair: Rig, output: Any, align: Any = "auto") -> Rectified:
    """Return a pair's rectification, for an ``output`` of ``tl.nn.Rectify`` or for the stored one."""
    if output != STORED:
        return computed(pair, PairOrientation.from_rig(pair, None, align), output)
    if (found := stored(pair)) is None:
        raise CalibrationError("output=stored needs files with the pair's R and P, as ROS's have.")
    return found


def left_orientation(pair: Rig) -> PairOrientation:
    """Return the rectification whose first camera is on the left, or on top, so that disparities are positive."""
    orientation = PairOrientation.from_rig(pair, None, "auto")
    if orientation.sign < 0:
        return orientation
    return PairOrientation(orientation.pair[::-1], orientation.rolls[::-1], orientation.axis, -1.0)


def left_first(pair: Rig) -> Rig:
    return pair.select(left_orientation(pair).pair)


def from_common_frame(rotation: Sequence[float], projection: Sequence[float]) -> Poses:
    """The pose from the pair's rectified frame to one camera."""
    matrix = torch.tensor(projection, dtype=torch.float64).view(3, 4)
    translation, failed = torch.linalg.solve_ex(matrix[:, :3], matrix[:, 3])
    if failed or matrix[:, :3].tril(-1).any():
        raise CalibrationError("A projection matrix is not that of a rectified camera.")
    return pose("The rectification matrix", rotation).inverse() @ pose("", (0, 0, 0), translation.tolist())
