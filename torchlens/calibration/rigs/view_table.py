"""Every view of every camera in one table, while it is being decided which of them show the same pose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration.frames import FrameNames
from torchlens.calibration.initialization import flip_planar_pose
from torchlens.data.observations import Observations
from torchlens.files import natural_order
from torchlens.geometry.transforms import RigidTransform
from torchlens.numerics.devices import nanmedian
from torchlens.solver import Fit, RigProblem, State, Views


def rig_problem(fit: Fit) -> RigProblem:
    assert isinstance(fit.problem, RigProblem)
    return fit.problem


@dataclass(frozen=True)
class ViewTable:
    """Each attribute but the first has a row for each view, one camera after another.

    Attributes:
        frame_names: The names of the frames, which ``frame_index`` refers to.
        views: The views, in which the outliers of each camera's separate fit have zero weight.
        origin_known: Whether it is known which part of the target the view shows.
        own_poses: The pose that the view has alone, from target to camera.
        own_errors: The view's mean squared reprojection error under that pose.
        renumbering: How the view's points have been moved on the target so far, by a symmetry of the target.
        linked: Whether the view shares the pose of its frame. If not, it has a pose of its own in the joint fit.
        poses: That pose, from target to rig.
    """

    frame_names: tuple[str, ...]
    views: Views
    camera_index: Tensor
    frame_index: Tensor
    origin_known: Tensor
    own_poses: RigidTransform
    own_errors: Tensor
    renumbering: RigidTransform
    linked: Tensor
    poses: RigidTransform

    @classmethod
    def from_fits(
        cls,
        cameras: Sequence[str],
        fits: Mapping[str, Fit],
        observations: Mapping[str, Observations],
        frames: FrameNames,
    ) -> "ViewTable":
        """Build the table from the separate fits of some of the rig's ``cameras``."""
        rows = [(cameras.index(name), frames[name][view]) for name in fits for view in observations[name].names]
        frame_names = tuple(sorted({frame for _, frame in rows}, key=natural_order))
        number = {frame: index for index, frame in enumerate(frame_names)}
        views = Views.concatenate([fit.problem.views for fit in fits.values()])
        camera_index, frame_index = torch.tensor(
            [(camera, number[frame]) for camera, frame in rows], device=views.u.device
        ).T
        known = torch.cat([observations[name].origin_known for name in fits])
        poses = RigidTransform.concatenate([fit.problem.target_poses(fit.state) for fit in fits.values()])
        errors = torch.cat([fit.equations.view_costs[0] for fit in fits.values()]) / (views.weight[0] > 0).sum(1)
        unchanged = RigidTransform.identity(len(rows), errors)
        return cls(
            frame_names,
            views,
            camera_index,
            frame_index,
            known,
            poses,
            errors,
            unchanged,
            torch.zeros_like(known),
            poses,
        )

    def __len__(self) -> int:
        return len(self.camera_index)

    def __getitem__(self, rows: Any) -> "ViewTable":
        columns: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor | RigidTransform)
        }
        return replace(self, views=self.views.select_views(rows), **columns)

    @property
    def centroids(self) -> Tensor:
        return self.views.centroid[0]

    @property
    def point_counts(self) -> Tensor:
        return (self.views.weight[0] > 0).sum(1)

    @property
    def frame_sizes(self) -> Tensor:
        """For each view, the number of views in its frame."""
        return torch.bincount(self.frame_index)[self.frame_index]

    def camera_medians(self, values: Tensor, cameras: int) -> Tensor:
        """Return each camera's median of a value per view. NaN is ignored, and a camera with no value gets zero."""
        is_of_camera = self.camera_index == torch.arange(cameras, device=values.device)[:, None]
        return nanmedian(torch.where(is_of_camera, values, torch.nan)).nan_to_num()

    def in_rig(self, extrinsics: RigidTransform, poses: RigidTransform) -> RigidTransform:
        """Convert a pose for each view from its camera's coordinates to the rig's."""
        return extrinsics.inverse()[self.camera_index] @ poses

    def flipped_poses(self) -> RigidTransform:
        """Return the other solution of each view's planar pose ambiguity. A view of a 3-D target keeps its pose."""
        flipped = flip_planar_pose(self.views, self.own_poses.about(self.centroids)[None])[0].about(-self.centroids)
        return flipped.where(self.views.planar[0], self.own_poses)

    def renumbered(self, symmetry: RigidTransform) -> "ViewTable":
        if symmetry.is_identity().all():
            return self
        own_poses = self.own_poses @ symmetry.inverse()
        return replace(
            self, views=self.views.transformed(symmetry), own_poses=own_poses, renumbering=symmetry @ self.renumbering
        )

    def pose_groups(self) -> tuple[Tensor, Tensor]:
        """Return each view's index among the distinct poses, and the pivot of each of those poses."""
        unlinked = len(self.frame_names) + torch.arange(len(self), device=self.camera_index.device)
        _, groups, sizes = torch.where(self.linked, self.frame_index, unlinked).unique(
            return_inverse=True, return_counts=True
        )
        return groups, self.centroids.new_zeros(len(sizes), 3).index_add_(0, groups, self.centroids) / sizes[:, None]

    def start(self, problem: RigProblem, shared: Tensor) -> tuple[RigProblem, State]:
        """Return the problem for these views, and the state with their poses."""
        groups, pivots = self.pose_groups()
        poses = RigidTransform.identity(len(pivots), pivots).put(groups, self.poses)
        return problem.with_views(self.views, self.camera_index, groups, pivots), State.from_poses(
            shared, poses.about(pivots)[None]
        )

    def with_poses_of(self, fit: Fit) -> "ViewTable":
        """Return the table with the poses of a fit that began at ``start``."""
        return replace(self, poses=fit.problem.target_poses(fit.state)[rig_problem(fit).frame_index])
