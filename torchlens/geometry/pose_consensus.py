"""Poses proposed by triples of points, and how many of the other points each explains.

With no threshold to go by, a proposal counts for as much as its best points are unlikely to agree with it by chance
(Moisan and Stival, 2004).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.geometry.three_points import poses_from_three

# With 70% outliers, all of this many triples hold one in a thousand times; with 50%, never.
TRIPLES = 256
# Proposals are judged on this many points at most.
JUDGES = 200
_MOST_ERRORS = 2**22


class Motion(NamedTuple):
    rotation: Tensor  # (B, ..., 3, 3)
    translation: Tensor  # (B, ..., 3)

    def __call__(self, points: Tensor) -> Tensor:
        return points @ self.rotation.mT + self.translation[..., None, :]

    def at(self, index: Tensor) -> "Motion":
        """One of each item's proposals."""
        rows = torch.arange(len(index), device=index.device)
        return Motion(self.rotation[rows, index], self.translation[rows, index])

    def where(self, chosen: Tensor, other: "Motion") -> "Motion":
        return Motion(
            torch.where(chosen[:, None, None], self.rotation, other.rotation),
            torch.where(chosen[:, None], self.translation, other.translation),
        )


class Consensus(NamedTuple):
    proposals: Motion  # (B, proposals, ...)
    chance: Tensor  # (B, proposals): the log of how many as good would come about by chance
    reach2: Tensor  # (B, proposals): the squared angle within which its points lie


def squared_angles(moved: Tensor, rays: Tensor) -> Tensor:
    """Between points and their unit rays, as chords. Infinite for a point that has no place."""
    return (moved / moved.norm(dim=-1, keepdim=True) - rays).square().sum(-1).nan_to_num(math.inf)


def _judged(errors: Tensor, count: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """From squared angles ``(B, proposals, n)``, of which ``count`` are real and have this squared ``spread``."""
    errors = errors.sort(-1).values
    kept, total = torch.arange(1, errors.shape[-1] + 1).to(errors), count.to(errors)[:, None, None]
    # The ways to choose the points that agree, the three among them, their number, and one of four roots.
    ways = (total + 1).lgamma() - (total - kept + 1).clamp(min=1).lgamma() - (kept - 2).clamp(min=1).lgamma()
    ways = ways + ((total - 3).clamp(min=1) * (4 / 6)).log()
    share = (errors / spread[:, None, None]).clamp(min=100 * torch.finfo(errors.dtype).eps)
    chance = torch.where((kept > 3) & (kept <= total), ways + (kept - 3) * share.log(), math.inf)
    least, place = chance.nan_to_num(math.inf).min(-1)
    return least, errors.gather(-1, place[..., None])[..., 0]


def consensus(points: Tensor, rays: Tensor, usable: Tensor) -> Consensus:
    """From points and their unit rays ``(B, N, 3)``. The draws are the same at every call, and for every item."""
    generator, count = torch.Generator().manual_seed(0), usable.sum(1)
    shuffle = torch.rand(usable.shape[1], generator=generator, dtype=torch.float32).to(usable.device)
    order = (shuffle + ~usable).argsort(1)[..., None]
    points, rays = points.take_along_dim(order, 1), rays.take_along_dim(order, 1)

    draws = torch.rand(TRIPLES, 3, generator=generator, dtype=torch.float32).to(points)
    triples = (draws * count[:, None, None]).long().flatten(1)[..., None]
    corners, corner_rays = (each.take_along_dim(triples, 1).unflatten(1, (TRIPLES, 3)) for each in (points, rays))
    proposals = Motion(*(part.flatten(1, 2) for part in poses_from_three(corners, corner_rays)))

    points, rays, count = points[:, :JUDGES], rays[:, :JUDGES], count.clamp(max=JUDGES)
    real = torch.arange(points.shape[1], device=count.device) < count[:, None]
    middle = (rays * real[..., None]).sum(1, keepdim=True) / count[:, None, None]
    # The squared radius of a disc over which rays would be spread as these are.
    spread = 2 * ((rays - middle).square().sum(-1) * real).sum(1) / count
    verdicts = []
    for rows in torch.arange(len(points), device=count.device).split(_MOST_ERRORS // (4 * TRIPLES * JUDGES)):
        moved = Motion(*(part[rows] for part in proposals))(points[rows, None])
        errors = torch.where(real[rows, None], squared_angles(moved, rays[rows, None]), math.inf)
        verdicts.append(_judged(errors, count[rows], spread[rows]))
    chance, reach2 = map(torch.cat, zip(*verdicts))
    return Consensus(proposals, chance, reach2)
