"""Next-best-view planning: the poses of the target that would lower the uncertainty most."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlens.calibration.uncertainty.accuracy import region
from torchlens.calibration.uncertainty.projection import aligned_jacobians
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.transforms import RigidTransform
from torchlens.solver import Problem, Views, schur_complement, shuffle_keys


@dataclass(frozen=True)
class NextViewOptions:
    """The candidate poses.

    Attributes:
        positions: Where the target's centre is tried, as shares of the image's width and of its height.
        tilt: In degrees. It is large enough to determine the focal length, and small enough for the detectors.
        distances: As shares of the median distance so far.
        min_visible: The share of the target's points that must be in the image.
        max_points: The number of the target's points that are simulated.
    """

    positions: tuple[float, ...] = (0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93)
    tilt: float = 40.0
    distances: tuple[float, ...] = (1.0, 0.7)
    min_visible: float = 0.55
    max_points: int = 64


NEXT_VIEWS = NextViewOptions()
# Up to this many parameters, a matrix for each pixel fits in memory, and one product then gives every variance.
_FEW_PARAMETERS = 64
# The axis of each tilt, by the edge of the target that it brings nearer.
_AXES = {"left": (0.0, -1.0, 0.0), "right": (0.0, 1.0, 0.0), "top": (1.0, 0.0, 0.0), "bottom": (-1.0, 0.0, 0.0)}


class NextView(NamedTuple):
    """A suggested view of the target. Printing it gives a sentence.

    Attributes:
        pose: The target's pose.
        place: The region of the image.
        nearer: The edge of the target to bring nearer, as seen in the image.
        distance: The target's distance, in its own unit.
        worst: The share of the largest uncertainty from noise that remains after this view and the earlier ones.
    """

    pose: Poses
    place: str
    nearer: str
    distance: float
    worst: float

    def __str__(self) -> str:
        tilt = f"tilted by {NEXT_VIEWS.tilt:.0f} degrees with its {self.nearer} edge nearer"
        return f"At the {self.place}, {self.distance:.2g} away, {tilt}"


def _rotations_onto(rays: Tensor) -> Tensor:
    """Return the smallest rotations that take the optical axis onto unit rays."""
    sideways = torch.stack([-rays[:, 1], rays[:, 0], torch.zeros_like(rays[:, 0])], -1)
    return rotations.to_matrix(sideways / torch.sinc(rays[:, 2:].clamp(-0.999, 1).acos() / math.pi))


def _candidates(camera: Camera, points: Tensor, poses: Poses) -> tuple[Poses, list[tuple[str, str, float]]]:
    """Return poses all over the image, which show the side of the target seen so far, and a description of each."""
    centroid = points.mean(0)
    so_far = RigidTransform.from_vectors(poses.rotation, poses.translation).about(centroid)
    distances = points.new_tensor(NEXT_VIEWS.distances) * so_far.translation.norm(dim=-1).median()
    # The upright orientation is that of the view that faces the camera most squarely, rotated onto the optical axis.
    facing = _rotations_onto(normalize(so_far.translation, dim=-1)).mT @ so_far.rotation
    upright = facing[facing[:, 2, 2].abs().argmax()]
    upright = _rotations_onto(upright[None, :, 2] * upright[2, 2].sign())[0].T @ upright
    pixels = points.new_tensor(list(itertools.product(NEXT_VIEWS.positions, repeat=2))) * points.new_tensor(
        camera.image_size
    )
    rays, valid = camera.unproject(pixels)
    tilts = rotations.to_matrix(points.new_tensor(list(_AXES.values())) * math.radians(NEXT_VIEWS.tilt))
    rotation = (_rotations_onto(rays[valid])[:, None] @ tilts @ upright)[:, :, None].expand(
        -1, -1, len(distances), -1, -1
    )
    translation = rays[valid, None, None] * distances[:, None] - rotation @ centroid
    regions = [region(pixel, camera.image_size) for pixel in pixels[valid]]
    return Poses(rotation.flatten(0, 2), translation.flatten(0, 2)), list(
        itertools.product(regions, _AXES, distances.tolist())
    )


def _information(camera: Camera, points: Tensor, poses: Poses, seen: Tensor) -> Tensor:
    """Return each view's information matrix ``(V, P, P)`` for the camera's parameters, under unit noise."""
    views = Views.from_points(points.expand(len(seen), -1, -1), points.new_zeros(*seen.shape, 2), seen.double(), seen)
    problem = Problem.for_camera(camera, views.at_focus_of(camera).as_trials(), [(name,) for name in camera.names])
    equations = problem.normal_equations(views.state(camera.vector()[None], poses).as_trials())
    selection = problem.layout.selection(points.device)
    return (selection.T @ schur_complement(problem, equations).matrix[:, :-1, :-1] @ selection).nan_to_num()


def _pixel_variances(information: Tensor, jacobians: Tensor) -> Tensor:
    """Return the variance ``(V, N)`` of each pixel under each of the information matrices ``(V, P, P)``."""
    covariances = torch.linalg.inv_ex(information)[0]
    if jacobians.shape[-1] <= _FEW_PARAMETERS:
        return covariances.flatten(1) @ (jacobians.mT @ jacobians).flatten(1).T
    columns = jacobians.flatten(0, 1).T
    return torch.cat(
        [((part @ columns) * columns).sum(1).view(len(part), -1, 2).sum(-1) for part in covariances.split(32)]
    )


@torch.no_grad()
def next_views(
    camera: Camera,
    richest: Camera,
    covariance: Tensor,
    points: Tensor,
    poses: Poses,
    anchors: Tensor,
    pixels: Tensor,
    count: int,
) -> list[NextView]:
    """Choose views greedily, each to leave the least uncertainty where that is largest.

    Args:
        covariance: Of the parameters, for unit noise.
        anchors: A sample of the observed pixels.
        count: The number of views to return.
        camera: The camera that decides which points would be visible.
        richest: The camera whose uncertainty is to be lowered, and ``covariance`` that of its parameters for unit
            noise.
        points: The target's points.
        poses: The target's poses so far, and ``anchors`` the pixels that were observed in them.
        pixels: Where the uncertainty matters.
    """
    x, y, _ = (points / points.abs().max() * 1000).T
    sample = points[shuffle_keys(x, y).argsort()[: NEXT_VIEWS.max_points]]
    candidates, descriptions = _candidates(camera, points, poses)
    projected, valid = camera.project(candidates(sample))
    seen = valid & camera.contains(projected)
    usable = (seen.double().mean(1) >= NEXT_VIEWS.min_visible).nonzero()[:, 0]
    if len(usable) == 0:
        return []
    # In the whitened coordinates that ``root`` defines, the present covariance is the identity.
    eigenvalues, axes = torch.linalg.eigh(covariance)
    root = axes * eigenvalues.clamp(min=0).sqrt()
    information = (
        root.T @ _information(richest, sample, candidates[usable], seen[usable]) @ root * (len(points) / len(sample))
    )
    jacobians = (
        aligned_jacobians(richest, camera.unproject(anchors)[0], camera.unproject(pixels)[0]).nan_to_num() @ root
    )
    worst_now = jacobians.square().sum((1, 2)).max().clamp(min=1e-300)
    known = torch.eye(len(root)).to(root)
    views = []
    for _ in range(count):
        variances = _pixel_variances(known + information, jacobians)
        best = int(variances.square().sum(1).nan_to_num(torch.inf).argmin())
        known = known + information[best]
        index = int(usable[best])
        views.append(
            NextView(candidates[index], *descriptions[index], float((variances[best].max() / worst_now).sqrt()))
        )
    return views
