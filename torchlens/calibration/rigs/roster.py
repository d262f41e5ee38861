"""Every view of every camera in one table, while it is being settled which of them show the same pose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration.start import flipped
from torchlens.data.observations import Observations
from torchlens.files import natural_order
from torchlens.geometry import rotations
from torchlens.solver import Fit, RigProblem, State, Views


def rig_of(fit: Fit) -> RigProblem:
    assert isinstance(fit.problem, RigProblem)
    return fit.problem


def rigid(rotation: Tensor, translation: Tensor) -> Tensor:
    """``(..., 4, 4)`` matrices."""
    matrices = torch.nn.functional.pad(torch.cat([rotation, translation[..., None]], -1), (0, 0, 0, 1))
    matrices[..., 3, 3] = 1
    return matrices


def inverted(matrices: Tensor) -> Tensor:
    back = matrices[..., :3, :3].mT
    return rigid(back, -(back @ matrices[..., :3, 3:])[..., 0])


def carried(matrices: Tensor, points: Tensor) -> Tensor:
    return (matrices[..., :3, :3] * points[..., None, :]).sum(-1) + matrices[..., :3, 3]


def about_origin(rotation: Tensor, translation: Tensor, pivots: Tensor) -> Tensor:
    """The matrices of poses whose translations are those of the target's points ``pivots``."""
    return rigid(rotation, translation - (rotation * pivots[..., None, :]).sum(-1))


def mount_matrices(problem: RigProblem, shared: Tensor) -> Tensor:
    vectors = problem.mounts(shared[0])
    return rigid(rotations.to_matrix(vectors[:, :3]), vectors[:, 3:])


def mean_errors(fit: Fit) -> Tensor:
    """Each camera's mean squared error."""
    problem = rig_of(fit)
    sums = torch.stack([fit.normal.view_costs[0], (problem.views.weight[0] > 0).sum(1)], 1)
    costs, counts = sums.new_zeros(len(problem.members), 2).index_add_(0, problem.owners, sums).T
    return costs / counts


@dataclass(frozen=True)
class Roster:
    """Each tensor has a row for each view, camera after camera.

    Attributes:
        labels: The instants' names.
        views: With the points that its own camera's fit rejected at zero weight.
        moments: The view's instant, as an index into ``labels``.
        known: Whether it is known which part of the target is in view.
        own: Its pose as it alone has it, from target to camera, and ``own_errors`` its mean squared error then.
        motion: How its points have been moved on the target so far, by renumbering.
        linked: Whether it shares its instant's pose. If not, it has one to itself.
        poses: That pose, from target to rig.
    """

    labels: tuple[str, ...]
    views: Views
    owners: Tensor
    moments: Tensor
    known: Tensor
    own: Tensor
    own_errors: Tensor
    motion: Tensor
    linked: Tensor
    poses: Tensor

    @classmethod
    def of(
        cls, by_camera: Mapping[int, Fit], instants: Sequence[Sequence[str]], seen: Sequence[Observations]
    ) -> "Roster":
        """From each camera's own fit, and its views' instants and observations."""
        labels, fits = (
            tuple(sorted({label for own in instants for label in own}, key=natural_order)),
            by_camera.values(),
        )
        number, views = {label: n for n, label in enumerate(labels)}, Views.joined([fit.problem.views for fit in fits])
        rows = [(camera, number[label]) for camera, own in zip(by_camera, instants) for label in own]
        owners, moments = torch.tensor(rows, device=views.u.device).T
        rotation = torch.cat([fit.state.rotation[0] for fit in fits])
        translation = torch.cat([fit.state.translation[0] for fit in fits])
        own = about_origin(rotation, translation, views.centroid[0])
        known = torch.cat([each.origin_known for each in seen])
        errors = torch.cat([fit.normal.view_costs[0] for fit in fits]) / (views.weight[0] > 0).sum(1)
        still = torch.eye(4).to(own).expand_as(own)
        return cls(labels, views, owners, moments, known, own, errors, still, torch.zeros_like(known), own)

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: Any) -> "Roster":
        parts = {name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return self.but(views=self.views.views(rows), **parts)

    def but(self, **changes: Any) -> "Roster":
        return replace(self, **changes)

    @property
    def counts(self) -> Tensor:
        """Of each view's used points."""
        return (self.views.weight[0] > 0).sum(1)

    @property
    def company(self) -> Tensor:
        """How many views each one's instant has."""
        return torch.bincount(self.moments)[self.moments]

    def other_way(self) -> Tensor:
        """The other rotation that each view of a flat target could have."""
        rotation = self.own[:, :3, :3]
        other = flipped(self.views, rotation[None], carried(self.own, self.views.centroid[0])[None])[0][0]
        return torch.where(self.views.flat[0, :, None, None], other, rotation)

    def renumbered(self, motion: Tensor) -> "Roster":
        if (motion == torch.eye(4).to(motion)).all():
            return self
        views = self.views.moved(motion[:, :3, :3], motion[:, :3, 3])
        return self.but(views=views, own=self.own @ inverted(motion), motion=motion @ self.motion)

    def grouped(self) -> tuple[Tensor, Tensor]:
        """Each view's pose among the distinct ones, and each of those's pivot."""
        alone = len(self.labels) + torch.arange(len(self), device=self.owners.device)
        _, groups, sizes = torch.where(self.linked, self.moments, alone).unique(return_inverse=True, return_counts=True)
        centroids = self.views.centroid[0]
        return groups, centroids.new_zeros(len(sizes), 3).index_add_(0, groups, centroids) / sizes[:, None]

    def start(self, problem: RigProblem, shared: Tensor) -> tuple[RigProblem, State]:
        """The problem for these views, and the state with their poses."""
        groups, pivots = self.grouped()
        poses = self.poses.new_zeros(len(pivots), 4, 4).index_copy_(0, groups, self.poses)
        state = State(shared, poses[None, :, :3, :3].contiguous(), carried(poses, pivots)[None])
        return problem.regrouped(self.views, self.owners, groups, pivots), state

    def posed(self, problem: RigProblem, state: State) -> "Roster":
        """With the poses of a fit that began at :meth:`start`."""
        poses = about_origin(state.rotation.flatten(0, 1), state.translation.flatten(0, 1), problem.pivots)
        return self.but(poses=poses[problem.instants])
