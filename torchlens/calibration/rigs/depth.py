"""How far the places of a rig's cameras, and the distances that it measures, can be trusted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig


class Baseline(NamedTuple):
    """Between two cameras. ``length`` is in the target's unit, and ``instants`` counts those that both saw."""

    first: str
    second: str
    length: float
    std: float
    degrees: float  # the angle of the rotation from one to the other
    degrees_std: float  # the RMS angle of that rotation's error
    instants: int

    def __str__(self) -> str:
        return (
            f"{self.first} to {self.second}: {self.length:.6g} +- {self.std:.2g} apart, turned by {self.degrees:.3f} "
            f"+- {self.degrees_std:.2g} degrees"
        )


@torch.no_grad()
def baseline(names: Sequence[str], poses: Poses, covariance: Tensor, instants: int) -> Baseline:
    """For two poses, and the covariance ``(12, 12)`` of each one's rotation vector and translation."""
    turns, rates = rotations.to_matrix(poses.rotation), rotations.turn_rates(poses.rotation)
    first, second = -(turns * poses.translation[..., None]).sum(-2)
    by_centre = turns.mT @ torch.cat(
        [rotations.cross_matrix(poses.translation) @ rates, torch.eye(3).to(turns).expand(2, 3, 3)], -1
    )
    by_length = torch.nn.functional.normalize(second - first, dim=0) @ torch.cat([by_centre[0], -by_centre[1]], -1)
    by_turn = torch.nn.functional.pad(turns.mT @ rates, (0, 3))
    by_turn = torch.cat([-by_turn[0], by_turn[1]], -1)
    return Baseline(
        names[0],
        names[1],
        length=float((second - first).norm()),
        std=float((by_length @ covariance @ by_length).clamp(min=0).sqrt()),
        degrees=math.degrees(rotations.to_vector(turns[1] @ turns[0].T).norm()),
        degrees_std=math.degrees((by_turn @ covariance @ by_turn.T).trace().clamp(min=0).sqrt()),
        instants=instants,
    )


class DepthError(NamedTuple):
    """Standard deviations of a measured distance, in the target's unit. They are zero where not ``valid``."""

    noise: Tensor  # from the pixels' noise, which averaging can lower
    calibration: Tensor  # from the rig's own uncertainty, which it cannot
    valid: Tensor  # whether both cameras see the point

    @property
    def total(self) -> Tensor:
        return torch.hypot(self.noise, self.calibration)


def depth_error(pair: Rig, covariance: Tensor, noise: Tensor, points: Tensor) -> DepthError:
    """Of the distances from the first camera to points ``(N, 3)``.

    Args:
        covariance: Of each camera's values and then its pose, one camera after the other.
        noise: Each camera's, in pixels on each coordinate.
    """
    with torch.no_grad():
        pixels, valid = pair.project(points)
        valid = (valid & pair.contains(pixels)).all(0)
        mounts = torch.cat([pair.poses.rotation, pair.poses.translation], 1)
        values = torch.cat([part for camera, mount in zip(pair, mounts) for part in (camera.vector(), mount)])

    def distances(values: Tensor, pixels: Tensor) -> Tensor:
        first, first_mount, second, second_mount = values.split([len(pair[0].names), 6, len(pair[1].names), 6])
        poses = Poses(*torch.stack([first_mount, second_mount]).split(3, 1))
        rig = Rig([pair[0].with_vector(first), pair[1].with_vector(second)], poses)
        return (rig.triangulate(pixels)[0] - rig.centres[0]).norm(dim=-1)

    with torch.inference_mode(False), torch.enable_grad():
        by_value, by_pixel = torch.autograd.functional.jacobian(distances, (values.clone(), pixels.clone()))
    from_noise = (by_pixel * noise[:, None, None]).square().sum((1, 2, 3)).sqrt()
    from_values = ((by_value @ covariance) * by_value).sum(1).clamp(min=0).sqrt()
    valid = valid & (from_noise > 0)
    return DepthError(torch.where(valid, from_noise, 0.0), torch.where(valid, from_values, 0.0), valid)
