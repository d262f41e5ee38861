"""A second hearing, through the fitted rig, for every instant whose views may not show one and the same pose."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration import start
from torchlens.calibration.rigs.consensus import link
from torchlens.calibration.rigs.joining import require_cameras
from torchlens.calibration.rigs.numbering import Numberings
from torchlens.calibration.rigs.roster import Roster, about_origin, carried, inverted, mount_matrices, rig_of
from torchlens.calibration.rigs.taming import has_cameras
from torchlens.solver import ROUGH, Fit, RigProblem, State, solve

# Sharing a pose raises a view's mean squared error. A view is of another moment if that rise is over this many times
# the typical one, and over this many times its camera's own error. Plain least squares leaves out only gross cases.
LIMITS = {True: (30.0, 1.5), False: (300.0, 25.0)}
# Noise alone can raise the sum of a view's squared errors by this many times their mean.
CHANCE = 15.0
# If all views disagree, none is typical. So the typical rise counts as at most this many times the camera's own error,
# or the square of this share of its diagonal.
MOST_TYPICAL = (25.0, 1e-3)
LEAST_ERROR = 0.02**2
LEADERS, LEFT_OUT, MOST_ROUNDS = 2, 4, 4
# A new pose for an instant must lower its cost by this share.
BETTER = 1e-3
# The most points that are tried at once.
BATCH = 400_000


def camera_medians(values: Tensor, owners: Tensor, count: int) -> Tensor:
    is_of = owners == torch.arange(count, device=owners.device)[:, None]
    return torch.where(is_of, values, torch.nan).nanmedian(1).values.nan_to_num()


def _allowances(roster: Roster, errors: Tensor, diagonals: Tensor, robust: bool) -> Tensor:
    """How far each view's mean squared error may rise above its own."""
    counts, cameras = roster.counts, len(diagonals)
    noise = camera_medians(roster.own_errors * counts / (counts - 3), roster.owners, cameras).clamp(min=LEAST_ERROR)
    rises = torch.where(roster.linked & (roster.company > 1), (errors - roster.own_errors).clamp(min=0), torch.nan)
    typical = camera_medians(rises, roster.owners, cameras).maximum(rises.nanmedian().nan_to_num())
    typical = typical.minimum(torch.maximum(MOST_TYPICAL[0] * noise, (MOST_TYPICAL[1] * diagonals).square()))
    times_typical, times_noise = LIMITS[robust]
    return torch.maximum(times_typical * typical[roster.owners], noise[roster.owners] * (times_noise + CHANCE / counts))


def regroup(roster: Roster, fit: Fit, numberings: Numberings, diagonals: Tensor, robust: bool) -> tuple[Roster, Fit]:
    """The views grouped by the poses that they really share, and the fit to those.

    A hearing holds the rig still. Views that alone show some part of a lens then look wrong, since without them that
    part is a guess. So those that are left over are also tried in a fit of everything, by the same allowances.
    """
    roster, fit = _heard(roster, fit, numberings, diagonals, robust)
    if roster.linked.all():
        return roster, fit
    problem, shared = rig_of(fit), fit.state.shared
    hopeful = link(roster, mount_matrices(problem, shared), numberings, lenient=True)
    if hopeful.linked.sum() <= roster.linked.sum():
        return roster, fit
    allowances = _allowances(roster, fit.normal.view_costs[0] / roster.counts, diagonals, robust)
    other = solve(*hopeful.start(problem, shared), ROUGH, 50)
    within = other.normal.view_costs[0] / roster.counts - roster.own_errors < allowances / 4
    if (hopeful.linked & within).sum() <= roster.linked.sum() or not has_cameras(other):
        return roster, fit
    return _heard(hopeful, other, numberings, diagonals, robust)


def _heard(roster: Roster, fit: Fit, numberings: Numberings, diagonals: Tensor, robust: bool) -> tuple[Roster, Fit]:
    """Link, renumber, turn round or unlink views, and fit again, until nothing changes."""
    for turn in range(MOST_ROUNDS):
        problem, state = rig_of(fit), fit.state
        errors = fit.normal.view_costs[0] / roster.counts
        rises = errors - roster.own_errors
        if turn == 0 and not (rises < _allowances(roster, errors, diagonals, True) / 4).all():
            state = start.soft_fit(problem, state).state  # The bad views have dragged the rig.
            errors = problem.errors(state)[0].square().sum(1) / roster.counts
        allowances, roster = _allowances(roster, errors, diagonals, robust), roster.posed(problem, state)
        is_off = ~(errors - roster.own_errors < allowances / 4) | ~roster.linked
        is_sure = problem.by_instant((~_ambiguous(problem, state, errors)).double())[problem.instants] > 0
        doubtful = torch.isin(roster.moments, roster.moments[is_off | ~is_sure])
        if not doubtful.any():
            break
        roster, changed = _Hearing(problem, state.shared, numberings).hear(roster, doubtful, errors, allowances)
        if not changed:
            break
        fit = solve(*roster.start(problem, state.shared), ROUGH / 100, 100)
        require_cameras(fit)
    return roster.posed(rig_of(fit), fit.state), fit


def common_poses(roster: Roster, problem: RigProblem, shared: Tensor, numberings: Numberings) -> Roster:
    """With one pose for all the views of each instant, however well it fits them."""
    endless = torch.full_like(roster.own_errors, torch.inf)
    return _Hearing(problem, shared, numberings).hear(roster, torch.ones_like(roster.linked), endless, endless)[0]


def _ambiguous(problem: RigProblem, state: State, errors: Tensor) -> Tensor:
    pairs = zip(problem.members, problem.states(state))
    return torch.cat([start.may_flip(member.problem, own, errors[None, member.rows])[0] for member, own in pairs])


class _Trial(NamedTuple):
    """Some views of one instant under their best common pose. Tensors have a row for each view."""

    rows: list[int]
    pose: Tensor
    motion: Tensor
    cost: float
    strain: list[float]  # each view's rise in error, over its allowance


class _Hearing(NamedTuple):
    problem: RigProblem
    shared: Tensor
    numberings: Numberings

    @property
    def mounts(self) -> Tensor:
        return mount_matrices(self.problem, self.shared)

    def hear(self, roster: Roster, doubtful: Tensor, errors: Tensor, allowances: Tensor) -> tuple[Roster, bool]:
        """Keep in each doubtful instant the most views that can share a pose. Also says whether anything changed."""
        roster, moments = self._refitted(roster, doubtful), dict[int, list[int]]()
        for row, moment in zip(doubtful.nonzero()[:, 0].tolist(), roster.moments[doubtful].tolist()):
            moments.setdefault(moment, []).append(row)
        linked, poses = roster.linked & ~doubtful, roster.poses.clone()
        poses[doubtful] = (inverted(self.mounts)[roster.owners] @ roster.own)[doubtful]
        motion, costs, gained = (
            torch.eye(4).to(poses).repeat(len(roster), 1, 1),
            (errors * roster.counts).tolist(),
            False,
        )

        options = [[rows] for rows in moments.values()]
        while options:
            trials = iter(self._tried(roster, [rows for own in options for rows in own], allowances))
            best = [min((next(trials) for _ in own), key=lambda trial: max(trial.strain)) for own in options]
            options = []
            for trial in best:
                if max(trial.strain) < 1 or len(trial.rows) == 1:
                    linked[trial.rows], poses[trial.rows], motion[trial.rows] = True, trial.pose, trial.motion
                    gained = gained or trial.cost < (1 - BETTER) * sum(costs[row] for row in trial.rows)
                elif len(trial.rows) > 2:
                    worst = sorted(zip(trial.strain, trial.rows), reverse=True)[:LEFT_OUT]
                    options.append([[row for row in trial.rows if row != out] for _, out in worst])
        if not gained and torch.equal(linked, roster.linked):
            return roster, False
        return roster.renumbered(motion).but(linked=linked, poses=poses), True

    def _refitted(self, roster: Roster, doubtful: Tensor) -> Roster:
        """With the doubtful views' own poses as the rig's cameras have them."""
        own, errors, counts = roster.own.clone(), roster.own_errors.clone(), roster.counts
        for index, member in enumerate(self.problem.members):
            rows = (doubtful & (roster.owners == index)).nonzero()[:, 0]
            if len(rows):
                views, shared = roster.views.views(rows), self.shared[:, member.values]
                problem, centroids = member.problem.but(views=views, loss_scale=None), views.centroid[0]
                before = State(shared, own[None, rows, :3, :3], carried(own[rows], centroids)[None])
                starts = [*start.both_ways(problem, before), start.linear_state(problem, shared, False)]
                best, costs = start.fit_poses(problem, starts, ROUGH)
                own[rows] = about_origin(best.rotation[0], best.translation[0], centroids)
                errors[rows] = errors[rows].maximum((costs.amin(0)[0] / counts[rows]).nan_to_num(0.0, 0.0))
        return roster.but(own=own, own_errors=errors)

    def _tried(self, roster: Roster, sets: Sequence[list[int]], allowances: Tensor) -> list[_Trial]:
        """Each set of views from several starts: the pose so far, and both of each leading view's own."""
        centroids, back = roster.views.centroid[0], inverted(self.mounts)[roster.owners]
        other = about_origin(roster.other_way(), carried(roster.own, centroids), centroids)
        starts = torch.stack([roster.poses, back @ roster.own, back @ other])
        # A view of unknown origin must not decide the numbering of one whose origin is known.
        known, ranks = roster.known.tolist(), list(zip(roster.linked.tolist(), roster.counts.tolist()))
        attempts = []
        for number, rows in enumerate(sets):
            able = [row for row in rows if known[row]] or rows
            leaders = sorted(able, key=ranks.__getitem__, reverse=True)[:LEADERS]
            attempts += [(number, 0, leaders[0]), *((number, way, row) for row in leaders for way in (1, 2))]
        step = max(BATCH // (max(map(len, sets)) * roster.views.u.shape[-1]), 1)
        best: dict[int, _Trial] = {}
        for part in (attempts[first : first + step] for first in range(0, len(attempts), step)):
            numbers, ways, leaders = map(list, zip(*part))
            trials = self._fitted(roster, [sets[n] for n in numbers], starts[ways, leaders], leaders, allowances)
            for number, trial in zip(numbers, trials):
                if number not in best or trial.cost < (1 - BETTER) * best[number].cost:
                    best[number] = trial
        return list(best.values())

    def _fitted(
        self, roster: Roster, sets: Sequence[list[int]], poses: Tensor, leaders: list[int], allowances: Tensor
    ) -> list[_Trial]:
        pairs = roster.owners.new_tensor([(row, number) for number, rows in enumerate(sets) for row in rows])
        order = pairs[:, 0].argsort(stable=True)
        rows, numbers = pairs[order].T
        tried = roster[rows].but(moments=numbers, linked=torch.ones_like(rows, dtype=torch.bool), poses=poses[numbers])
        loose = ~(tried.known & roster.known[leaders][numbers])
        motion = self.numberings.compare(tried, self.mounts[tried.owners] @ tried.poses, loose).motion
        problem, state = tried.renumbered(motion).start(self.problem.separated().but(loss_scale=None), self.shared)
        fit = solve(problem, state.separated(), ROUGH, 30)
        errors = problem.errors(fit.state)[0].square().sum(1) / tried.counts
        found = about_origin(fit.state.rotation[:, 0], fit.state.translation[:, 0], problem.pivots)
        sizes, back = list(map(len, sets)), order.argsort()
        strains = ((errors - tried.own_errors) / allowances[rows]).nan_to_num(torch.inf, torch.inf)[back].split(sizes)
        parts = zip(sets, found, motion[back].split(sizes), fit.normal.cost.tolist(), strains)
        return [_Trial(own, pose, moved, cost, strain.tolist()) for own, pose, moved, cost, strain in parts]
