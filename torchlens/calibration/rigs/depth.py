"""The uncertainty of a rig's baselines, and of the depths that it triangulates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig


class Baseline(NamedTuple):
    """The distance and the rotation between two cameras of a rig.

    Attributes:
        first: The name of one camera.
        second: The name of the other.
        length: The distance between them, in the target's unit.
        std: Its standard deviation.
        degrees: The angle of the rotation from one camera to the other.
        degrees_std: The RMS angle of that rotation's error, in degrees.
        instants: The number of frames that both cameras saw.
    """

    first: str
    second: str
    length: float
    std: float
    degrees: float
    degrees_std: float
    instants: int

    def __str__(self) -> str:
        return (
            f"{self.first} to {self.second}: {self.length:.6g} +- {self.std:.2g} apart, rotated by {self.degrees:.3f} "
            f"+- {self.degrees_std:.2g} degrees"
        )


@torch.no_grad()
def baseline(names: Sequence[str], poses: Poses, covariance: Tensor, instants: int) -> Baseline:
    """Return the baseline of two poses, given the covariance ``(12, 12)`` of their rotations and translations."""
    rotation = rotations.to_matrix(poses.rotation)
    left_jacobian = rotations.left_jacobian(poses.rotation)
    first, second = -(rotation * poses.translation[..., None]).sum(-2)
    d_centre = rotation.mT @ torch.cat(
        [rotations.cross_matrix(poses.translation) @ left_jacobian, torch.eye(3).to(rotation).expand(2, 3, 3)], -1
    )
    d_length = torch.nn.functional.normalize(second - first, dim=0) @ torch.cat([d_centre[0], -d_centre[1]], -1)
    d_rotation = torch.nn.functional.pad(rotation.mT @ left_jacobian, (0, 3))
    d_rotation = torch.cat([-d_rotation[0], d_rotation[1]], -1)
    return Baseline(
        names[0],
        names[1],
        length=float((second - first).norm()),
        std=float((d_length @ covariance @ d_length).clamp(min=0).sqrt()),
        degrees=math.degrees(rotations.to_vector(rotation[1] @ rotation[0].T).norm()),
        degrees_std=math.degrees((d_rotation @ covariance @ d_rotation.T).trace().clamp(min=0).sqrt()),
        instants=instants,
    )


class DepthError(NamedTuple):
    """The standard deviations of N triangulated distances, in the target's unit.

    Attributes:
        noise: The part ``(N,)`` that comes from the pixels' noise, which averaging can lower.
        calibration: The part ``(N,)`` that comes from the rig's own uncertainty, which averaging cannot lower.
        valid: Whether both cameras see each point. Both parts are zero where they do not.
    """

    noise: Tensor
    calibration: Tensor
    valid: Tensor

    @property
    def total(self) -> Tensor:
        """Both parts, added in quadrature."""
        return torch.hypot(self.noise, self.calibration)


def depth_error(pair: Rig, covariance: Tensor, noise: Tensor, points: Tensor) -> DepthError:
    """Return the standard deviations of the distances from the first camera to points ``(N, 3)``.

    Args:
        pair: The two cameras.
        points: ``(N, 3)``, in the pair's coordinates.
        covariance: That of each camera's parameters and then its extrinsics, one camera after the other.
        noise: Each camera's noise, in pixels on each coordinate.
    """
    with torch.no_grad():
        pixels, valid = pair.project(points)
        valid = (valid & pair.contains(pixels)).all(0)
        extrinsics = torch.cat([pair.poses.rotation, pair.poses.translation], 1)
        values = torch.cat([part for camera, pose in zip(pair, extrinsics) for part in (camera.vector(), pose)])

    def distances(values: Tensor, pixels: Tensor) -> Tensor:
        first, first_pose, second, second_pose = values.split([len(pair[0].names), 6, len(pair[1].names), 6])
        poses = Poses(*torch.stack([first_pose, second_pose]).split(3, 1))
        rig = Rig([pair[0].with_vector(first), pair[1].with_vector(second)], poses)
        return (rig.triangulate(pixels)[0] - rig.centres[0]).norm(dim=-1)

    with torch.inference_mode(False), torch.enable_grad():
        d_parameters, d_pixels = torch.autograd.functional.jacobian(distances, (values.clone(), pixels.clone()))
    from_noise = (d_pixels * noise[:, None, None]).square().sum((1, 2, 3)).sqrt()
    from_values = ((d_parameters @ covariance) * d_parameters).sum(1).clamp(min=0).sqrt()
    valid = valid & (from_noise > 0)
    return DepthError(torch.where(valid, from_noise, 0.0), torch.where(valid, from_values, 0.0), valid)
