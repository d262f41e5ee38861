"""Several cameras that see one target, as one problem.

An instant's pose and a camera's place in the rig make one rigid motion. So each camera walks its own ordinary chain,
and the derivatives by that motion are shared out afterwards, between the instant and the rig. That costs a few small
products for each view, and nothing for each point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchlens.geometry import rotations
from torchlens.solver.chain import POSE
from torchlens.solver.layout import Layout
from torchlens.solver.problem import Carried, Normal, Penalty, Problem
from torchlens.solver.stage import Block, Stage
from torchlens.solver.views import State, Views

# A camera's pose in the rig: a rotation vector, then a translation.
MOUNT = ("pose_rx", "pose_ry", "pose_rz", "pose_tx", "pose_ty", "pose_tz")
# With more points than this, a camera's are prepared anew for each pass, so that memory holds one camera's at a time.
MANY_POINTS = 400_000


def _split(stages: Sequence[Stage]) -> tuple[tuple[Stage, ...], tuple[Stage, ...]]:
    """The stages up to the view's pose, which all cameras share, and the rest."""
    count = 1 + next(index for index, stage in enumerate(stages) if stage.per_view)
    return tuple(stages[:count]), tuple(stages[count:])


class Mounted(Block):
    """One camera's block: the values of its own stages and its pose in the rig, each named ``label.name``."""

    def __init__(self, label: str, alone: Problem) -> None:
        self.label, self.name, self.stages = label, f"camera {label}", _split(alone.stages)[1]
        self.penalties, self.penalised = alone.penalties, alone.layout.names
        own = [name for stage in reversed(self.stages) for name in stage.names]
        self._renamed = {name: f"{label}.{name}" for name in (*own, *MOUNT)}
        self.names = tuple(self._renamed.values())
        self.ranges = {self._renamed[name]: ends for stage in self.stages for name, ends in stage.ranges.items()}

    def renamed(self, names: Sequence[str]) -> tuple[str, ...]:
        """As the rig knows them. The target's keep their names."""
        return tuple(self._renamed.get(name, name) for name in names)


class Member(NamedTuple):
    """One camera as a problem of its own, and where that lies in the rig's."""

    problem: Problem
    rows: slice  # of the rig's views
    values: Tensor  # of the rig's shared values
    mount: Tensor  # likewise, of its pose in the rig
    moving: list[int]  # which of that pose's six are free
    columns: Tensor  # the rig's column for each of those, then for each of its own, then for r


@dataclass(frozen=True, kw_only=True)
class RigProblem(Problem):
    """One trial, whose state has a pose for each instant. ``views`` are all the cameras', one camera after another.

    Attributes:
        stages: The target's and the view's pose, then a :class:`Mounted` block for each camera, the last one first.
        owners: Each view's camera.
        instants: Each view's pose. A camera has at most one view of an instant.
        pivots: For each instant, the point of the target whose position is the state's translation.
        apart: Nothing is free but the poses, and each instant is a trial of its own.
    """

    owners: Tensor
    instants: Tensor
    pivots: Tensor
    apart: bool = False

    @classmethod
    def joining(
        cls, cameras: Mapping[str, Problem], views: Views, owners: Tensor, instants: Tensor, pivots: Tensor
    ) -> "RigProblem":
        """The cameras' problems give the models, penalties and free names. They must agree on the target's stages."""
        blocks = [Mounted(label, alone) for label, alone in cameras.items()]
        stages: Any = (*_split(next(iter(cameras.values())).stages)[0], *reversed(blocks))
        free = [b.renamed(group) for b, alone in zip(blocks, cameras.values()) for group in alone.layout.columns]
        free += [(name,) for block in blocks[1:] for name in block.renamed(MOUNT)]
        layout = Layout(stages, dict.fromkeys(free), local=True)
        penalties = [Carried(each, b.renamed(b.penalised), layout) for b in blocks for each in b.penalties]
        return cls(stages, layout, views, penalties=tuple(penalties), owners=owners, instants=instants, pivots=pivots)

    @property
    def blocks(self) -> list[Mounted]:
        return [stage for stage in reversed(self.stages) if isinstance(stage, Mounted)]

    @cached_property
    def members(self) -> list[Member]:
        common, blocks, members = _split(self.stages)[0], self.blocks, []
        column = {group[0]: number for number, group in enumerate(self.layout.columns)}
        ends = [0, *torch.bincount(self.owners, minlength=len(blocks)).cumsum(0).tolist()]
        for block, rows in zip(blocks, map(slice, ends, ends[1:])):
            stages = (*common, *block.stages)
            names = Layout(stages).names
            plain = dict(zip(block.renamed(names), names))
            free = [tuple(plain[name] for name in group) for group in self.layout.columns if group[0] in plain]
            layout = Layout(stages, free, self.layout.moves_local)
            penalties = tuple(Carried(each, block.penalised, layout) for each in block.penalties)
            problem = Problem(stages, layout, self.views.views(rows), loss_scale=self.loss_scale, penalties=penalties)
            mount, own = block.renamed(MOUNT), block.renamed([group[0] for group in layout.columns])
            moving = [axis for axis, name in enumerate(mount) if name in column]
            columns = [column[name] for name in (*mount, *own) if name in column] + [len(column)]
            values, pose = (self.owners.new_tensor(list(map(self.layout.index, each))) for each in (plain, mount))
            members.append(Member(problem, rows, values, pose, moving, self.owners.new_tensor(columns)))
        return members

    def penalising(self, camera: int, penalties: Sequence[Penalty]) -> Self:
        """With further penalties, which are functions of that member's shared values."""
        names = self.blocks[camera].renamed(self.members[camera].problem.layout.names)
        return self.but(penalties=(*self.penalties, *(Carried(each, names, self.layout) for each in penalties)))

    def mounts(self, shared: Tensor) -> Tensor:
        """Each camera's pose in the rig ``(C, 6)``, from the shared values ``(P,)``."""
        return shared[torch.stack([member.mount for member in self.members])]

    def regrouped(self, views: Views, owners: Tensor, instants: Tensor, pivots: Tensor) -> Self:
        return self.but(views=views, owners=owners, instants=instants, pivots=pivots)

    def only(self, poses: Tensor) -> Self:
        number = self.instants.new_full((len(self.pivots),), -1)
        number[poses] = torch.arange(len(poses), device=number.device)
        rows = (number[self.instants] >= 0).nonzero()[:, 0]
        views, owners, instants = self.views.views(rows), self.owners[rows], number[self.instants[rows]]
        return self.regrouped(views, owners, instants, self.pivots[poses])

    def trials(self, index: Tensor) -> Self:
        return self.only(index)

    def to(self, device: torch.device) -> Self:
        return self.regrouped(self.views.to(device), *(t.to(device) for t in (self.owners, self.instants, self.pivots)))

    def separated(self) -> Self:
        """For refitting each instant's pose alone, from a ``State.separated``."""
        return self.freeing(()).but(apart=True, penalties=(), move_poses=True)

    def by_instant(self, values: Tensor) -> Tensor:
        """Sum a value of each view."""
        return values.new_zeros(len(self.pivots)).index_add_(0, self.instants, values)

    def squared_weights(self) -> Tensor:
        return self.by_instant(self.views.weight[0].square().sum(1)) if self.apart else super().squared_weights()

    def pose_vectors(self, state: State) -> tuple[Tensor, Tensor]:
        rotation = state.rotation[0]
        return rotations.to_vector(rotation), state.translation[0] - (rotation * self.pivots[:, None]).sum(-1)

    def _placed(self, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each view: its camera's rotation, its own rotation and translation, and its centroid from the pivot."""
        mounts = self.mounts(state.shared[0])
        turn, shift = rotations.to_matrix(mounts[:, :3])[self.owners], mounts[self.owners, 3:]
        rotation, translation = (part.flatten(0, 1)[self.instants] for part in (state.rotation, state.translation))
        arm = (rotation * (self.views.centroid[0] - self.pivots[self.instants])[:, None]).sum(-1)
        return turn, turn @ rotation, (turn * (translation + arm)[:, None]).sum(-1) + shift, arm

    def _states(self, shared: Tensor, rotation: Tensor, translation: Tensor) -> list[State]:
        return [State(shared[:, m.values], rotation[None, m.rows], translation[None, m.rows]) for m in self.members]

    def states(self, state: State) -> list[State]:
        """Each member's."""
        return self._states(state.shared, *self._placed(state)[1:3])

    def _working(self, member: Member) -> Problem:
        return member.problem.lean() if self.views.u.numel() > MANY_POINTS else member.problem

    def residuals(self, state: State) -> Tensor:
        return torch.cat(
            [self._working(member).residuals(own) for member, own in zip(self.members, self.states(state))], 1
        )

    def _shares(self, state: State, turn: Tensor, translation: Tensor, arm: Tensor) -> Tensor:
        """How each view's pose moves with its instant's, and with its camera's in the rig, ``(V, 6, 12)``."""
        mounts = self.mounts(state.shared[0])
        rates, shares = rotations.turn_rates(mounts[:, :3])[self.owners], turn.new_zeros(len(turn), POSE, 2 * POSE)
        shares[:, :3, :3] = shares[:, 3:, 3:6] = turn
        shares[:, 3:, :3] = -turn @ rotations.cross_matrix(arm)
        shares[:, :3, 6:9] = rates
        shares[:, 3:, 6:9] = rotations.cross_matrix(mounts[self.owners, 3:] - translation) @ rates
        shares[:, 3:, 9:] = torch.eye(3, dtype=turn.dtype, device=turn.device)
        return shares

    def points_normal(self, state: State) -> Normal:
        turn, rotation, translation, arm = self._placed(state)
        shares, total = self._shares(state, turn, translation, arm), self._empty_normal(state.shared)
        for member, own in zip(self.members, self._states(state.shared, rotation, translation)):
            if member.rows.start < member.rows.stop:
                wanted = [*range(POSE), *(POSE + axis for axis in member.moving)]
                self._add(total, member, self._working(member).points_normal(own), shares[member.rows][..., wanted])
        if not self.apart:
            return total._replace(cost=total.view_costs.sum(1))
        costs = self.by_instant(total.view_costs[0])
        return Normal(costs, costs[:, None], total.pose_rows.transpose(0, 1), costs[:, None, None].clone())

    def _empty_normal(self, like: Tensor) -> Normal:
        size, count, zeros = len(self.layout.columns) + 1, len(self.pivots), like.new_zeros
        normal = Normal(zeros(1), zeros(1, len(self.owners)), zeros(1, count, POSE, POSE + size), zeros(1, size, size))
        if not self.layout.moves_local:
            return normal
        values, each = len(self.stages[0].names), self.stages[0].local
        return normal._replace(
            local=zeros(1, values // each, each, each),
            local_rows=zeros(1, values, size),
            local_poses=zeros(1, count, POSE, values),
        )

    def _add(self, total: Normal, member: Member, own: Normal, shares: Tensor) -> None:
        """In place. ``shares`` has a column for each of the instant's six, then for each free one of the camera's."""
        instants, columns, count = self.instants[member.rows], member.columns, len(member.moving)
        rows = shares.mT @ own.pose_rows[0]
        rows = torch.cat([rows[..., :POSE] @ shares, rows[..., POSE:]], -1)
        by_mount = rows[:, POSE:, POSE:].sum(0)
        shared = torch.cat([by_mount, torch.cat([by_mount[:, count:].T, own.shared[0]], 1)])
        places = torch.cat([torch.arange(POSE, device=columns.device), POSE + columns])
        total.view_costs[:, member.rows] = own.view_costs
        total.pose_rows[0].mT[instants[:, None], places] += rows[:, :POSE].mT
        total.shared[0, columns[:, None], columns] += shared
        if total.local is None or total.local_rows is None or total.local_poses is None:
            return
        assert own.local is not None
        assert own.local_rows is not None
        assert own.local_poses is not None
        crossed = shares.mT @ own.local_poses[0]
        total.local.add_(own.local)
        total.local_rows[0, :, columns] += torch.cat([crossed[:, POSE:].sum(0).T, own.local_rows[0]], 1)
        total.local_poses[0].index_add_(0, instants, crossed[:, :POSE])
