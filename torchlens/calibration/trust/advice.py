"""Where to hold the target next: the views that would lower the uncertainty most."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.trust.accuracy import region
from torchlens.calibration.trust.uncertainty import noise_jacobians
from torchlens.data.observations import Observations
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.solver import Problem, Views, eliminate

# Where the target's middle is tried, as shares of the width and the height.
PLACES = (0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93)
TILT = 40.0  # degrees
# Distances, as shares of the usual one so far.
DISTANCES = (1.0, 0.7)
LEAST_IN_VIEW = 0.55
MOST_POINTS = 64
# The axis of each tilt, by the edge that it brings nearer.
_AXES = {"left": (0.0, -1.0, 0.0), "right": (0.0, 1.0, 0.0), "top": (1.0, 0.0, 0.0), "bottom": (-1.0, 0.0, 0.0)}


class NextView(NamedTuple):
    """``pose`` is one view's. ``worst`` is the share of the worst noise error that is left after this view too."""

    pose: Poses
    place: str
    nearer: str  # the edge of the target, as seen in the image
    distance: float
    worst: float

    def __str__(self) -> str:
        tilt = f"tilted by {TILT:.0f} degrees with its {self.nearer} edge nearer"
        return f"At the {self.place}, {self.distance:.2g} away, {tilt}"


def _candidates(camera: Camera, points: Tensor, poses: Poses) -> tuple[Poses, list[tuple[str, str, float]]]:
    """Poses all over the image, with the side that the camera has seen so far, and a description of each."""
    middle = points.mean(0)
    centres, turns = poses(middle[None])[:, 0], poses.matrices[:, :3, :3]
    usual = float(centres.norm(dim=-1).median())
    # The view that faces the camera most squarely, with its line of sight turned onto the axis, is the upright one.
    facing = _towards(torch.nn.functional.normalize(centres, dim=-1)).mT @ turns
    upright = facing[facing[:, 2, 2].abs().argmax()]
    upright = _towards(upright[None, :, 2] * upright[2, 2].sign())[0].T @ upright
    pixels = points.new_tensor(list(itertools.product(PLACES, PLACES))) * points.new_tensor(camera.image_size)
    rays, valid = camera.unproject(pixels)
    tilts = rotations.to_matrix(points.new_tensor(list(_AXES.values())) * math.radians(TILT))
    rotation = (_towards(rays[valid])[:, None] @ tilts @ upright)[:, :, None].expand(-1, -1, len(DISTANCES), -1, -1)
    translation = rays[valid, None, None] * points.new_tensor(DISTANCES)[:, None] * usual - rotation @ middle
    places = [region(pixel, camera.image_size) for pixel in pixels[valid]]
    facts = list(itertools.product(places, _AXES, [usual * share for share in DISTANCES]))
    return Poses(rotation.flatten(0, 2), translation.flatten(0, 2)), facts


def _towards(rays: Tensor) -> Tensor:
    """The least rotations that take the axis onto unit rays."""
    sideways = torch.stack([-rays[:, 1], rays[:, 0], torch.zeros_like(rays[:, 0])], -1)
    return rotations.to_matrix(sideways / torch.sinc(rays[:, 2:].clamp(-0.999, 1).acos() / math.pi))


def _information(lens: Camera, points: Tensor, poses: Poses, seen: Tensor) -> Tensor:
    """What each view would tell of the camera's values, for unit noise, ``(V, P, P)``."""
    views = Views.of(Observations(points, points.new_zeros(*seen.shape, 2), lens.image_size, seen=seen))
    problem = Problem.of(lens, views.at_focus_of(lens).separated(), [(name,) for name in lens.names])
    state = views.state(lens.vector()[None], poses)
    selection = problem.layout.selection(points.device)
    return (
        selection.T @ eliminate(problem, problem.normal(state.separated())).matrix[:, :-1, :-1] @ selection
    ).nan_to_num()


@torch.no_grad()
def next_views(
    camera: Camera,
    lens: Camera,
    covariance: Tensor,
    points: Tensor,
    poses: Poses,
    anchors: Tensor,
    pixels: Tensor,
    count: int,
) -> list[NextView]:
    """Choose views one by one, each to leave the least uncertainty where that is largest.

    Args:
        camera: Says what would be in view.
        lens: The model whose uncertainty is to be lowered, and ``covariance`` its values', for unit noise.
        points: The target's.
        poses: Its poses so far, and ``anchors`` the pixels that they gave.
        pixels: Where the uncertainty matters.
    """
    scramble = (torch.arange(len(points), device=points.device) * 0.6180339887 % 1).argsort()
    few = points[scramble[:MOST_POINTS]]
    candidates, facts = _candidates(camera, points, poses)
    spots, valid = camera.project(candidates(few))
    seen = valid & camera.contains(spots)
    usable = (seen.double().mean(1) >= LEAST_IN_VIEW).nonzero()[:, 0]
    if len(usable) == 0:
        return []
    information = _information(lens, few, candidates[usable], seen[usable]) * (len(points) / len(few))
    slopes = noise_jacobians(lens, camera.unproject(anchors)[0], camera.unproject(pixels)[0]).nan_to_num()
    # In these coordinates today's uncertainty is the same in every direction.
    sizes, axes = torch.linalg.eigh(covariance)
    root = axes * sizes.clamp(min=0).sqrt()
    slopes, information = slopes @ root, root.T @ information @ root
    known, first, views = torch.eye(len(root)).to(root), slopes.square().sum((1, 2)).max().clamp(min=1e-300), []
    for _ in range(count):
        variances = torch.cat([_variances(known + part, slopes) for part in information.split(32)])
        best = int(variances.square().sum(1).nan_to_num(torch.inf).argmin())
        known, index = known + information[best], int(usable[best])
        views.append(NextView(candidates[index], *facts[index], float((variances[best].max() / first).sqrt())))
    return views


def _variances(information: Tensor, slopes: Tensor) -> Tensor:
    flat = slopes.flatten(0, 1).T
    return (
        (torch.linalg.solve_ex(information, flat.expand(len(information), -1, -1))[0] * flat)
        .sum(1)
        .view(len(information), -1, 2)
        .sum(-1)
    )
