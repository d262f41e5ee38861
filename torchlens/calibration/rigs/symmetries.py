"""The symmetries of a target, by which two cameras can number the same points differently."""

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.rigs.view_table import ViewTable
from torchlens.calibration.view_origins import lattice_rotations
from torchlens.data.observations import Observations
from torchlens.geometry.transforms import RigidTransform
from torchlens.solver import find_points, unique_points


@dataclass(frozen=True)
class PoseToleranceOptions:
    """How far two estimates of one view's pose usually differ.

    Attributes:
        angle: In radians.
        position: As a share of the distance to the target.
        flip_margin: In radians. A view's pose is taken to be the wrong one of its two planar solutions only if the
            other one is this much nearer to the expected pose.
    """

    angle: float = math.radians(1)
    position: float = 0.01
    flip_margin: float = math.radians(5)


POSE_TOLERANCE = PoseToleranceOptions()


@functools.cache
def _cube_rotations() -> list[list[list[int]]]:
    """Return the 24 rotations that take axes to axes, with the identity first."""
    axes = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    return [
        [[sign * value for value in axes[axis]] for sign, axis in zip(signs, order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
        if math.prod(signs) * math.prod(b - a for a, b in itertools.combinations(order, 2)) > 0
    ]


class PoseAgreement(NamedTuple):
    """How the poses of views compare with the expected ones, under the best symmetry of the target."""

    symmetry: RigidTransform  # which moves the view's points on the target
    rotation: Tensor  # (..., 3, 3): the view's own rotation after that, in whichever planar solution agrees
    angle: Tensor
    position_error: Tensor  # as a share of the distance
    is_identity: Tensor  # whether the view needs no renumbering

    @property
    def error(self) -> Tensor:
        """The squared difference of the poses, which is about 1 for two estimates of the same pose."""
        return (self.angle / POSE_TOLERANCE.angle).square() + (self.position_error / POSE_TOLERANCE.position).square()


class TargetSymmetries(NamedTuple):
    """Rotations about the target's ``centre``. The ``exact`` ones map the whole target onto itself.

    A view of unknown origin may take any of them, and may also be translated by multiples of ``pitch``.
    """

    rotations: Tensor  # (K, 3, 3), the identity first
    exact: Tensor  # (K,)
    centre: Tensor
    corner: Tensor
    pitch: Tensor  # (3,); zero along the normal of a planar target
    unique_numbering: bool  # whether markers or colours should have given every camera the same numbering

    @classmethod
    def from_observations(cls, cameras: Iterable[Observations]) -> "TargetSymmetries":
        cameras = list(cameras)
        nodes = unique_points(torch.cat([unique_points(_listed_points(each)) for each in cameras]))
        low, high = nodes.aminmax(dim=0)
        centre = (low + high) / 2
        steps = nodes.sort(0).values.diff(dim=0)
        pitch = torch.where(steps > 1e-4 * (high - low).max(), steps, torch.inf).amin(0).nan_to_num(posinf=0.0)
        normal = (pitch == 0).to(nodes)
        rotations = nodes.new_tensor(_cube_rotations())
        rotations = rotations[(rotations.abs() @ normal == normal).all(1)]
        if len(in_plane := lattice_rotations(nodes)) == 6:
            rotations = torch.cat([in_plane, in_plane * nodes.new_tensor([1, -1, -1])])
        exact = find_points(nodes, (nodes - centre) @ rotations.mT + centre)[1].all(1)
        useful = exact | (not all(bool(each.origin_known.all()) for each in cameras))
        return cls(rotations[useful], exact[useful], centre, low, pitch, all(each.unique_numbering for each in cameras))

    def transforms(self) -> RigidTransform:
        return RigidTransform(self.rotations, self.centre).about(-self.centre)

    def compare(self, table: ViewTable, expected: RigidTransform, unknown_origin: Tensor) -> PoseAgreement:
        """Compare the views with ``expected`` poses ``(..., V)``, from target to camera."""
        solutions = torch.stack([table.own_poses.rotation, table.flipped_poses().rotation], 1)
        candidates = (solutions[:, :, None] @ self.rotations.mT).flatten(1, 2)
        angles = ((torch.einsum("vkij,...vij->...vk", candidates, expected.rotation) - 1) / 2).clamp(-1, 1).acos()
        forbidden = torch.where(self.exact | unknown_origin[:, None], 0.0, torch.inf).to(angles)
        best = (angles + torch.cat([forbidden, forbidden + POSE_TOLERANCE.flip_margin], 1)).argmin(-1)
        choice = best % len(self.rotations)

        anchor = torch.where(unknown_origin[:, None], self.corner, self.centre)
        symmetry = RigidTransform(self.rotations[choice], anchor).about(-anchor)
        position = table.own_poses(table.centroids)
        remainder = expected.inverse()(position) - symmetry(table.centroids)
        steps = (remainder / self.pitch).round().nan_to_num(0.0, 0.0, 0.0) * self.pitch * unknown_origin[:, None]
        return PoseAgreement(
            symmetry=RigidTransform(symmetry.rotation, symmetry.translation + steps),
            rotation=candidates[torch.arange(len(table), device=best.device), best],
            angle=angles.gather(-1, best[..., None])[..., 0],
            position_error=(remainder - steps).norm(dim=-1) / position.norm(dim=-1),
            is_identity=(choice == 0) & (steps == 0).all(-1),
        )


def _listed_points(observations: Observations) -> Tensor:
    points, present = observations.target_points, observations.present
    if torch.equal(points, points[:1].expand_as(points)):  # This usual case does not need all the points to be sorted.
        return points[0, present.any(0)]
    return points[present]
