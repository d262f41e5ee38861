"""A rectified pair as OpenCV and ROS store it: for each camera a rotation R and a projection P."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.errors import CalibrationError, counted
from torchlens.formats.cameras.common import pose
from torchlens.geometry.poses import Poses
from torchlens.geometry.rectification import PairOrientation, disparity_matrix, projection_matrices, rectified_cameras
from torchlens.geometry.rig import Rig


class Rectified(NamedTuple):
    rotations: Tensor  # (2, 3, 3)
    projections: Tensor  # (2, 3, 4)
    disparity: Tensor  # Q


def require_pair(rig: Rig, format: str) -> None:
    if len(rig) != 2:
        raise CalibrationError(
            f"The {format} format holds a pair, but the rig has {counted(len(rig), 'camera')}. Pick two with "
            "rig.select([a, b]) or camera=[a,b], or use format=kalibr."
        )


@torch.no_grad()
def rectified(rig: Rig) -> Rectified:
    """Return the rectification that ``tl.nn.Rectify(rig)`` uses."""
    orientation = PairOrientation.from_rig(rig, None, "auto")
    (rectifying, baseline) = orientation.apply(rig.poses)
    targets = rectified_cameras(rig, orientation, "same", None)
    return Rectified(
        rectifying, *(each(targets, orientation.axis, baseline) for each in (projection_matrices, disparity_matrix))
    )


def from_common_frame(rotation: Sequence[float], projection: Sequence[float]) -> Poses:
    """The pose from the pair's rectified frame to one camera."""
    matrix = torch.tensor(projection, dtype=torch.float64).view(3, 4)
    translation, failed = torch.linalg.solve_ex(matrix[:, :3], matrix[:, 3])
    if failed or matrix[:, :3].tril(-1).any():
        raise CalibrationError("A projection matrix is not that of a rectified camera.")
    return pose("The rectification matrix", rotation).inverse() @ pose("", (0, 0, 0), translation.tolist())
