"""The ways in which two cameras can number the same points of a target, and which of them a pose points to."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.rigs.roster import Roster, carried, rigid
from torchlens.data.observations import Observations
from torchlens.solver import distinct, lookup

# Two poses of one view are about as good as each other within this angle, and this share of the distance.
ANGLE, GAP = math.radians(1), 0.01
# A view's own pose is taken to be the wrong one of its two only if the other is this much nearer.
OTHER_WAY = math.radians(5)


@functools.cache
def _quarter_turns() -> list[list[list[int]]]:
    """The 24 rotations that take axes to axes, with the identity first."""
    axes = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
    return [
        [[sign * value for value in axes[axis]] for sign, axis in zip(signs, order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
        if math.prod(signs) * math.prod(b - a for a, b in itertools.combinations(order, 2)) > 0
    ]


class Agreement(NamedTuple):
    """How views compare with the poses that are expected of them."""

    motion: Tensor  # (..., 4, 4): the renumbering, as a motion of the points on the target
    rotation: Tensor  # (..., 3, 3): the view's own after that, whichever way round agrees
    angle: Tensor
    gap: Tensor
    is_plain: Tensor  # no renumbering is needed

    @property
    def miss(self) -> Tensor:
        """Squared, and about 1 for poses that are as good as each other."""
        return (self.angle / ANGLE).square() + (self.gap / GAP).square()


class Numberings(NamedTuple):
    """Turns about the target's ``centre``. Those that are ``whole`` leave it as it was.

    A view of unknown origin may take any of them, and may be shifted by steps of ``pitch`` too.
    """

    turns: Tensor  # (K, 3, 3), the identity first
    whole: Tensor  # (K,)
    centre: Tensor
    corner: Tensor
    pitch: Tensor  # (3,); zero along an axis on which the target is flat

    @classmethod
    def of(cls, cameras: Iterable[Observations]) -> "Numberings":
        cameras = list(cameras)
        nodes = distinct(torch.cat([distinct(_listed_points(each)) for each in cameras]))
        low, high = nodes.aminmax(dim=0)
        centre, turns = (low + high) / 2, nodes.new_tensor(_quarter_turns())
        size = (high - low).max()
        steps = nodes.sort(0).values.diff(dim=0)
        pitch = torch.where(steps > 1e-4 * size, steps, torch.inf).amin(0).nan_to_num(posinf=0.0)
        flat = (pitch == 0).to(nodes)
        turns = turns[(turns.abs() @ flat == flat).all(1)]
        whole = lookup(nodes, (nodes - centre) @ turns.mT + centre)[1].all(1)
        useful = whole | (not all(bool(each.origin_known.all()) for each in cameras))
        return cls(turns[useful], whole[useful], centre, low, pitch)

    def motions(self) -> Tensor:
        return rigid(self.turns, self.centre - self.turns @ self.centre)

    def compare(self, roster: Roster, expected: Tensor, loose: Tensor) -> Agreement:
        """``expected`` are ``(..., V, 4, 4)``, from target to camera. ``loose`` marks views that may lie anywhere."""
        ways, turn = torch.stack([roster.own[:, :3, :3], roster.other_way()], 1), expected[..., :3, :3]
        candidates = (ways[:, :, None] @ self.turns.mT).flatten(1, 2)
        traces = torch.einsum("vkij,...vij->...vk", candidates, turn)
        angles = ((traces - 1) / 2).clamp(-1, 1).acos()
        barred = torch.where(self.whole | loose[:, None], 0.0, torch.inf).to(angles)
        best = (angles + torch.cat([barred, barred + OTHER_WAY], 1)).argmin(-1)
        choice = best % len(self.turns)
        turns, centroid = self.turns[choice], roster.views.centroid[0]

        place = carried(roster.own, centroid)
        wanted = (turn * (place - expected[..., :3, 3])[..., None]).sum(-2)
        anchor = torch.where(loose[:, None], self.corner, self.centre)
        shift = anchor - (turns * anchor[:, None]).sum(-1)
        left = wanted - (turns * centroid[:, None]).sum(-1) - shift
        steps = (left / self.pitch).round().nan_to_num(0.0, 0.0, 0.0) * self.pitch * loose[:, None]
        return Agreement(
            motion=rigid(turns, shift + steps),
            rotation=candidates[torch.arange(len(roster), device=best.device), best],
            angle=angles.gather(-1, best[..., None])[..., 0],
            gap=(left - steps).norm(dim=-1) / place.norm(dim=-1),
            is_plain=(choice == 0) & (steps == 0).all(-1),
        )


def _listed_points(observations: Observations) -> Tensor:
    points, present = observations.target_points, observations.present
    if torch.equal(points, points[:1].expand_as(points)):  # The usual case, which needs no sorting of them all.
        return points[0, present.any(0)]
    return points[present]
