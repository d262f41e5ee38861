"""Placing the cameras with no guess.

Every instant that a camera shares with those placed so far proposes a pose for it, one for each way to number the
target. The proposal that most other instants agree with wins. A camera that is upside down and a board that is numbered
from its other end look alike in one instant, but only the true one gives the same pose in all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.rigs.numbering import ANGLE, GAP, Numberings
from torchlens.calibration.rigs.roster import Roster, carried, inverted, rigid
from torchlens.geometry import rotations

PROPOSERS, VOTERS = 12, 48
# A vote costs log(1 + miss). Each renumbering costs this much more, so that a tie goes to the numbers as they came.
RENUMBERING = 0.3
# A proposal this far from the winner, whose votes cost less than this much more, is as good an explanation.
DIFFERENT, AS_GOOD = math.radians(45), 1.5
# Planes fix a position only if their normals leave no direction with less than this share of the strongest.
LEAST_TILT = 0.05
# Views agree within this many times the typical miss of their two cameras, and within these bounds.
TYPICAL, MISSES = 25.0, (8.0, 1200.0)


class Placing(NamedTuple):
    mounts: Tensor  # (C, 4, 4), from the first camera to each
    doubts: list[str]


def place_cameras(roster: Roster, numberings: Numberings, names: Sequence[str]) -> Placing:
    """One by one, each time the camera that shares most instants with those before it."""
    mounts, doubts = torch.eye(4).to(roster.own).repeat(len(names), 1, 1), []
    guides, camera = roster.owners.new_full((len(roster.labels),), -1), 0
    waiting = torch.ones_like(roster.known)
    for _ in names[1:]:
        waiting &= roster.owners != camera
        guide = guides[roster.moments]
        better = (roster.owners == camera) & ((guide < 0) | (roster.known & ~roster.known[guide]))
        guides[roster.moments[better]] = better.nonzero()[:, 0]

        shared = waiting & (guides[roster.moments] >= 0)
        camera = int(torch.bincount(roster.owners[shared]).argmax())
        rows = (shared & (roster.owners == camera)).nonzero()[:, 0]
        rows = rows[torch.linspace(0, len(rows) - 1, min(len(rows), VOTERS), device=rows.device).round().long()]
        theirs = roster[guides[roster.moments[rows]]]
        theirs = theirs.but(poses=inverted(mounts)[theirs.owners] @ theirs.own)
        mounts[camera], doubt = _elected(roster[rows], theirs, numberings)
        if doubt:
            doubts.append(f"The pose of camera {names[camera]} is in doubt: {doubt}")
    return Placing(mounts, doubts)


def _elected(own: Roster, theirs: Roster, numberings: Numberings) -> tuple[Tensor, str]:
    """From one camera's views, and the placed cameras' of the same instants: its mount, and any doubt about that."""
    loose = ~(own.known & theirs.known)
    few = own.views.spread(PROPOSERS)
    proposals = own.own[few, None] @ inverted(theirs.poses[few, None] @ numberings.motions())
    proposals = proposals[numberings.whole | loose[few, None]]
    if loose.any():
        proposals = torch.cat([proposals, _through_planes(proposals, own, theirs, numberings, loose)])
    votes = numberings.compare(own, proposals[:, None] @ theirs.poses, loose)
    costs = votes.miss.log1p().sum(1)
    best = (costs + RENUMBERING * (~votes.is_plain).sum(1)).argmin()

    miss = votes.miss[best]
    weights = (1 + miss / (1 + miss.quantile(0.4))) ** -2
    turn = rotations.nearest((votes.rotation[best] @ theirs.poses[:, :3, :3].mT * weights[:, None, None]).sum(0))
    centroids = own.views.centroid[0]
    shifts = carried(own.own, centroids) - carried(theirs.poses @ votes.motion[best], centroids) @ turn.T
    mount = rigid(turn, weights @ shifts / weights.sum())

    different = (proposals[:, :3, :3] * turn).sum((1, 2)) < 1 + 2 * math.cos(DIFFERENT)
    strengths = torch.linalg.svdvals(torch.nn.functional.pad(_normals(own) * weights[:, None], (0, 0, 0, 2)))
    if loose.all() and strengths[2] < LEAST_TILT * strengths[0]:
        return mount, (
            "wherever it shares the target with the others, a view shows an unknown part of the board, so it may be "
            "whole squares off. Add shared views of the whole board, or at more tilts."
        )
    if (different & (costs < costs[best] + AS_GOOD)).any():
        return mount, (
            "its shared views would fit as well if it had numbered the target from another end. They were taken as "
            "numbered. Unless the target has markers, add shared views with the target moved and tilted."
        )
    return mount, ""


def _normals(roster: Roster) -> Tensor:
    return (roster.own[:, :3, :3] @ roster.views.axes[0, :, :, 2:])[..., 0]


def _through_planes(proposals: Tensor, own: Roster, theirs: Roster, numberings: Numberings, loose: Tensor) -> Tensor:
    """The proposals, shifted so that the target's planes coincide, which does not depend on any numbering."""
    places, normals = carried(own.own, own.views.centroid[0]), _normals(own)
    others = carried(proposals[:, None], carried(theirs.poses, theirs.views.centroid[0]))
    normals = normals / (GAP * places.norm(dim=-1, keepdim=True))
    gaps = ((places - others) * normals).sum(-1)
    trust = 1 / (1 + (numberings.compare(own, proposals[:, None] @ theirs.poses, loose).angle / (3 * ANGLE)).square())
    weights, ridge = trust, 1e-6 * normals.square().sum(1).mean() * torch.eye(3).to(normals)
    for _ in range(5):
        weighted = (normals * weights[..., None]).mT
        shifts = torch.linalg.solve_ex(weighted @ normals + ridge, weighted @ gaps[..., None])[0][..., 0]
        weights = trust / (1 + (gaps - shifts @ normals.T).square())
    return rigid(proposals[:, :3, :3], proposals[:, :3, 3] + shifts)


def link(roster: Roster, mounts: Tensor, numberings: Numberings, lenient: bool = False) -> Roster:
    """In each instant, link the views that agree with the one that most agree with, and number them as it does.

    If ``lenient``, all agree that are not grossly apart.
    """
    poses, count = inverted(mounts)[roster.owners] @ roster.own, len(mounts)
    table = roster.owners.new_full((count, len(roster.labels)), -1)
    table[roster.owners, roster.moments] = torch.arange(len(roster), device=table.device)

    def against(guides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = numberings.compare(
            roster, mounts[roster.owners] @ poses[guides], ~(roster.known & roster.known[guides])
        )
        return found.miss, found.is_plain, found.motion

    agreeing, plain = torch.zeros(2, len(roster), dtype=torch.long, device=table.device)
    agrees = torch.zeros(count, len(roster), dtype=torch.bool, device=table.device)
    is_of = roster.owners == torch.arange(count, device=table.device)[:, None]
    for camera, guides in enumerate(table[:, roster.moments]):
        miss, is_plain, _ = against(guides)
        typical = torch.where(is_of & (guides >= 0), miss, torch.nan).nanmedian(1).values
        agrees[camera] = (guides >= 0) & (
            miss < (MISSES[1] if lenient else (TYPICAL * typical).clamp(*MISSES)[roster.owners])
        )
        agreeing.index_add_(0, guides.clamp(min=0), agrees[camera].long())
        plain.index_add_(0, guides.clamp(min=0), (agrees[camera] & is_plain).long())

    merit = torch.zeros_like(agreeing)
    for quality in (agreeing > 1, roster.known, agreeing, plain):
        merit = merit * (count + 1) + quality
    leaders = torch.where(table >= 0, merit[table], -1).argmax(0)[roster.moments]
    guides = table[leaders, roster.moments]
    linked = agrees.gather(0, leaders[None])[0] & (agreeing[guides] > 1) | (roster.company == 1)
    motion = torch.where(linked[:, None, None], against(guides)[2], torch.eye(4).to(poses))
    return roster.renumbered(motion).but(linked=linked, poses=torch.where(linked[:, None, None], poses[guides], poses))
