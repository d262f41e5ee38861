"""RANSAC over P3P hypotheses, with no inlier threshold.

The score is the a contrario one of Moisan and Stival (2004): the number of false alarms, which is how many hypotheses
as good as this one are expected from random pixels.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.initialization.p3p import solve_p3p
from torchlens.geometry.transforms import RigidTransform


@dataclass(frozen=True)
class RansacOptions:
    """The size of the search.

    Attributes:
        samples: The number of minimal samples. With 70% outliers, all of them hold an outlier once in 1,000 calls.
        max_points: Hypotheses are scored on at most this many points.
        items_per_pass: How many items of a batch are scored at once, which bounds the memory.
    """

    samples: int = 256
    max_points: int = 200
    items_per_pass: int = 20


RANSAC = RansacOptions()


class Hypothesis(NamedTuple):
    """The best hypothesis for each of B items."""

    pose: RigidTransform
    log_false_alarms: Tensor
    squared_angle: Tensor  # within which its inliers lie


def squared_angles(points: Tensor, rays: Tensor) -> Tensor:
    """Return the squared chords between the directions of points and their unit rays. NaN gives infinity."""
    return (points / points.norm(dim=-1, keepdim=True) - rays).square().sum(-1).nan_to_num(math.inf)


def _score(errors: Tensor, count: Tensor, ray_area: Tensor) -> tuple[Tensor, Tensor]:
    """Return each hypothesis's log false alarms and inlier limit. Each has ``count`` errors, then padding."""
    errors = errors.sort(-1).values
    inliers = torch.arange(1, errors.shape[-1] + 1).to(errors)
    total = count.to(errors)[:, None, None]
    # This counts the ways to choose the inliers, the three among them, their number, and one of the four P3P solutions.
    ways = (total + 1).lgamma() - (total - inliers + 1).clamp(min=1).lgamma() - (inliers - 2).clamp(min=1).lgamma()
    ways = ways + ((total - 3).clamp(min=1) * (4 / 6)).log()
    probability = (errors / ray_area[:, None, None]).clamp(min=100 * torch.finfo(errors.dtype).eps)
    scores = torch.where((inliers > 3) & (inliers <= total), ways + (inliers - 3) * probability.log(), math.inf)
    best, index = scores.nan_to_num(math.inf).min(-1)
    return best, errors.gather(-1, index[..., None])[..., 0]


def ransac_p3p(points: Tensor, rays: Tensor, usable: Tensor, shuffle: Tensor) -> Hypothesis:
    """Search points and unit rays ``(B, N, 3)``, sorted by the keys ``shuffle``. Every call draws the same samples."""
    order = (shuffle + ~usable).argsort(1)[..., None]
    points, rays = points.take_along_dim(order, 1), rays.take_along_dim(order, 1)
    count = usable.sum(1)
    draws = torch.rand(RANSAC.samples, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(points)
    samples = (draws * count[:, None, None]).long().flatten(1)[..., None]
    poses = solve_p3p(*(each.take_along_dim(samples, 1).unflatten(1, (-1, 3)) for each in (points, rays)))
    poses = RigidTransform(poses.rotation.flatten(1, 2), poses.translation.flatten(1, 2))

    points = points[:, : RANSAC.max_points]
    rays = rays[:, : RANSAC.max_points]
    count = count.clamp(max=RANSAC.max_points)
    real = torch.arange(points.shape[1], device=count.device) < count[:, None]
    mean_ray = (rays * real[..., None]).sum(1, keepdim=True) / count[:, None, None]
    # This is the squared radius of a disc that is as widely spread as the rays.
    ray_area = 2 * ((rays - mean_ray).square().sum(-1) * real).sum(1) / count
    items = torch.arange(len(points), device=count.device)
    results = []
    for rows in items.split(RANSAC.items_per_pass):
        errors = squared_angles(poses[rows].transform_cloud(points[rows, None]), rays[rows, None])
        results.append(_score(torch.where(real[rows, None], errors, math.inf), count[rows], ray_area[rows]))
    scores, limits = map(torch.cat, zip(*results))
    best = scores.argmin(1)
    return Hypothesis(poses[items, best], scores[items, best], limits[items, best])
