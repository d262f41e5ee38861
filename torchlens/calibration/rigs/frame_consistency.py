"""Testing, through the fitted rig, whether the views of each frame really show one and the same pose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration import initialization
from torchlens.calibration.bundle_adjustment import require_physical
from torchlens.calibration.outliers import fit_robustly
from torchlens.calibration.rigs.pose_voting import link_views
from torchlens.calibration.rigs.symmetries import TargetSymmetries
from torchlens.calibration.rigs.view_table import ViewTable, rig_problem
from torchlens.geometry.transforms import RigidTransform
from torchlens.solver import COARSE, Fit, RigProblem, State, solve


@dataclass(frozen=True)
class ConsistencyOptions:
    """When a view is not synchronised with its frame. Sharing a pose raises a view's mean squared error: the rise.

    Attributes:
        robust_limits: A view is left out if its rise passes the first times the typical rise, and the second times its
            camera's own mean squared error.
        plain_limits: The same for plain least squares, which leaves out only gross cases.
        noise_rise: Noise alone can raise the sum of a view's squared errors by this many times their mean.
        max_typical_ratio: If all views disagree, none is typical. So the typical rise counts as at most this many times
            the camera's own mean squared error.
        max_typical_share: Or as the square of this share of the image's diagonal, if that is more.
        min_noise: In pixels. No camera's noise counts as lower.
        reference_views: How many views of a frame give starts for its pose.
        removal_candidates: How many of the worst views of a frame are each tried for removal.
        max_rounds: The most rounds of regrouping and refitting.
        batch_points: The most points that are fitted at once, which bounds the memory.
    """

    robust_limits: tuple[float, float] = (30.0, 1.5)
    plain_limits: tuple[float, float] = (300.0, 25.0)
    noise_rise: float = 15.0
    max_typical_ratio: float = 25.0
    max_typical_share: float = 1e-3
    min_noise: float = 0.02
    reference_views: int = 2
    removal_candidates: int = 4
    max_rounds: int = 4
    batch_points: int = 400_000


CONSISTENCY = ConsistencyOptions()
_IMPROVEMENT = 1 - initialization.AMBIGUITY.min_gain


def _allowed_rises(table: ViewTable, problem: RigProblem, errors: Tensor, robust: bool) -> Tensor:
    """Return how far each view's mean squared error may rise above its own."""
    options = CONSISTENCY
    counts = table.point_counts
    diagonals = errors.new_tensor([math.hypot(*camera.problem.camera.image_size) for camera in problem.cameras])
    noise = table.camera_medians(table.own_errors * counts / (counts - 3), len(diagonals)).clamp(
        min=options.min_noise**2
    )
    rises = torch.where(table.linked & (table.frame_sizes > 1), (errors - table.own_errors).clamp(min=0), torch.nan)
    typical = table.camera_medians(rises, len(diagonals)).maximum(rises.nanmedian().nan_to_num())
    typical = typical.minimum(
        torch.maximum(options.max_typical_ratio * noise, (options.max_typical_share * diagonals).square())
    )
    times_typical, times_noise = options.robust_limits if robust else options.plain_limits
    return torch.maximum(
        times_typical * typical[table.camera_index],
        noise[table.camera_index] * (times_noise + options.noise_rise / counts),
    )


def check_frames(table: ViewTable, fit: Fit, symmetries: TargetSymmetries, robust: bool) -> tuple[ViewTable, Fit]:
    """Return the views grouped by the poses that they really share, and the fit to those groups.

    The test keeps the rig fixed. Views that alone cover some part of a lens then look wrong, since without them that
    part is extrapolated. So the unlinked views are also tried in a fit of everything, under the same limits.
    """
    table, fit = _regroup_until_stable(table, fit, symmetries, robust)
    if table.linked.all():
        return table, fit
    problem = rig_problem(fit)
    shared = fit.state.shared
    lenient = link_views(table, problem.extrinsics(shared), symmetries, lenient=True)
    if lenient.linked.sum() <= table.linked.sum():
        return table, fit
    allowed = _allowed_rises(table, problem, fit.equations.view_costs[0] / table.point_counts, robust)
    other = solve(*lenient.start(problem, shared), COARSE, 50)
    within = other.equations.view_costs[0] / table.point_counts - table.own_errors < allowed / 4
    if (lenient.linked & within).sum() <= table.linked.sum() or not initialization.is_physical(other):
        return table, fit
    return _regroup_until_stable(lenient, other, symmetries, robust)


def _regroup_until_stable(
    table: ViewTable, fit: Fit, symmetries: TargetSymmetries, robust: bool
) -> tuple[ViewTable, Fit]:
    """Link, renumber, flip or unlink views, and refit, until nothing changes."""
    for round_number in range(CONSISTENCY.max_rounds):
        problem = rig_problem(fit)
        state = fit.state
        errors = fit.equations.view_costs[0] / table.point_counts
        if (
            round_number == 0
            and not (errors - table.own_errors < _allowed_rises(table, problem, errors, True) / 4).all()
        ):
            state = fit_robustly(problem, state).state  # The bad views have biased the rig.
            errors = problem.errors(state)[0].square().sum(1) / table.point_counts
        allowed = _allowed_rises(table, problem, errors, robust)
        table = table.with_poses_of(fit._replace(state=state))
        fits_badly = ~(errors - table.own_errors < allowed / 4) | ~table.linked
        is_unambiguous = (
            problem.sum_by_frame((~_may_be_flipped(problem, state, errors)).double())[problem.frame_index] > 0
        )
        suspects = torch.isin(table.frame_index, table.frame_index[fits_badly | ~is_unambiguous])
        if not suspects.any():
            break
        table, changed = _FrameRegrouper(problem, state.shared, symmetries).regroup(table, suspects, errors, allowed)
        if not changed:
            break
        fit = solve(*table.start(problem, state.shared), COARSE / 100, 100)
        require_physical(fit)
    return table.with_poses_of(fit), fit


def force_common_poses(
    table: ViewTable, problem: RigProblem, shared: Tensor, symmetries: TargetSymmetries
) -> ViewTable:
    """Give all views of each frame one pose, however badly it fits them."""
    unlimited = torch.full_like(table.own_errors, torch.inf)
    return _FrameRegrouper(problem, shared, symmetries).regroup(
        table, torch.ones_like(table.linked), unlimited, unlimited
    )[0]


def _may_be_flipped(problem: RigProblem, state: State, errors: Tensor) -> Tensor:
    cameras = zip(problem.cameras, problem.camera_states(state))
    return torch.cat(
        [initialization.may_be_flipped(each.problem, own, errors[None, each.rows])[0] for each, own in cameras]
    )


class _GroupFit(NamedTuple):
    """Some views of one frame under their best common pose."""

    rows: list[int]
    pose: RigidTransform
    symmetry: RigidTransform  # for each view
    cost: float
    rises: list[float]  # for each view, as a share of its allowed rise


class _FrameRegrouper(NamedTuple):
    """Finds the views of a frame that can share a pose, while the rig stays fixed."""

    problem: RigProblem
    shared: Tensor
    symmetries: TargetSymmetries

    def regroup(self, table: ViewTable, suspects: Tensor, errors: Tensor, allowed: Tensor) -> tuple[ViewTable, bool]:
        """Link as many views as possible in each suspect frame. Also return whether anything changed."""
        table = self._refit_own_poses(table, suspects)
        rows_by_frame = dict[int, list[int]]()
        for row, frame in zip(suspects.nonzero()[:, 0].tolist(), table.frame_index[suspects].tolist()):
            rows_by_frame.setdefault(frame, []).append(row)
        linked = table.linked & ~suspects
        poses = table.in_rig(self.problem.extrinsics(self.shared), table.own_poses).where(suspects, table.poses)
        symmetry = RigidTransform.identity(len(table), errors)
        costs = (errors * table.point_counts).tolist()
        improved = False

        # Each open frame has one or more groups of views to try. A frame that fails tries again without one view.
        open_frames = [[rows] for rows in rows_by_frame.values()]
        while open_frames:
            fits = iter(self._fit_groups(table, [rows for groups in open_frames for rows in groups], allowed))
            best_fits = [min((next(fits) for _ in groups), key=lambda fit: max(fit.rises)) for groups in open_frames]
            open_frames = []
            for fit in best_fits:
                if max(fit.rises) < 1 or len(fit.rows) == 1:
                    linked[fit.rows] = True
                    poses[fit.rows] = fit.pose
                    symmetry[fit.rows] = fit.symmetry
                    improved = improved or fit.cost < _IMPROVEMENT * sum(costs[row] for row in fit.rows)
                elif len(fit.rows) > 2:
                    worst = sorted(zip(fit.rises, fit.rows), reverse=True)[: CONSISTENCY.removal_candidates]
                    open_frames.append([[row for row in fit.rows if row != removed] for _, removed in worst])
        if not improved and torch.equal(linked, table.linked):
            return table, False
        return replace(table.renumbered(symmetry), linked=linked, poses=poses), True

    def _refit_own_poses(self, table: ViewTable, suspects: Tensor) -> ViewTable:
        """Refit the separate poses of the suspect views with the rig's intrinsics."""
        poses, errors = table.own_poses.clone(), table.own_errors.clone()
        for index, camera in enumerate(self.problem.cameras):
            rows = (suspects & (table.camera_index == index)).nonzero()[:, 0]
            if len(rows):
                problem = camera.problem.replace(views=table.views.select_views(rows), loss_scale=None)
                before = State.from_poses(self.shared[:, camera.values], poses[rows].about(table.centroids[rows])[None])
                starts = [
                    *initialization.both_planar_poses(problem, before),
                    initialization.linear_poses(problem, before.shared),
                ]
                best, costs = initialization.refine_poses(problem, starts, COARSE)
                poses[rows] = problem.target_poses(best)
                errors[rows] = errors[rows].maximum((costs.amin(0)[0] / table.point_counts[rows]).nan_to_num(0.0, 0.0))
        return replace(table, own_poses=poses, own_errors=errors)

    def _fit_groups(self, table: ViewTable, groups: Sequence[list[int]], allowed: Tensor) -> list[_GroupFit]:
        """Fit each group of views from its current pose, and from both planar poses of its reference views."""
        extrinsics = self.problem.extrinsics(self.shared)
        starts = RigidTransform.stack(
            [table.poses, *(table.in_rig(extrinsics, each) for each in (table.own_poses, table.flipped_poses()))]
        )
        known = table.origin_known.tolist()
        ranks = list(zip(table.linked.tolist(), table.point_counts.tolist()))
        attempts = []
        for group, rows in enumerate(groups):
            # A view of unknown origin must not decide the numbering of one whose origin is known.
            eligible = [row for row in rows if known[row]] or rows
            references = sorted(eligible, key=ranks.__getitem__, reverse=True)[: CONSISTENCY.reference_views]
            attempts += [(group, 0, references[0]), *((group, start, row) for row in references for start in (1, 2))]
        step = max(CONSISTENCY.batch_points // (max(map(len, groups)) * table.views.u.shape[-1]), 1)
        best: dict[int, _GroupFit] = {}
        for first in range(0, len(attempts), step):
            numbers, kinds, references = map(list, zip(*attempts[first : first + step]))
            fits = self._fit_batch(
                table, [groups[number] for number in numbers], starts[kinds, references], references, allowed
            )
            for number, fit in zip(numbers, fits):
                if number not in best or fit.cost < _IMPROVEMENT * best[number].cost:
                    best[number] = fit
        return list(best.values())

    def _fit_batch(
        self,
        table: ViewTable,
        groups: Sequence[list[int]],
        poses: RigidTransform,
        references: list[int],
        allowed: Tensor,
    ) -> list[_GroupFit]:
        pairs = table.camera_index.new_tensor([(row, number) for number, rows in enumerate(groups) for row in rows])
        order = pairs[:, 0].argsort(stable=True)
        rows, numbers = pairs[order].T
        batch = replace(
            table[rows], frame_index=numbers, linked=torch.ones_like(rows, dtype=torch.bool), poses=poses[numbers]
        )
        unknown = ~(batch.origin_known & table.origin_known[references][numbers])
        expected = self.problem.extrinsics(self.shared)[batch.camera_index] @ batch.poses
        symmetry = self.symmetries.compare(batch, expected, unknown).symmetry
        problem, state = batch.renumbered(symmetry).start(
            self.problem.as_trials().replace(loss_scale=None), self.shared
        )
        fit = solve(problem, state.as_trials(), COARSE, 30)
        errors = problem.errors(fit.state)[0].square().sum(1) / batch.point_counts
        rises = ((errors - batch.own_errors) / allowed[rows]).nan_to_num(torch.inf, torch.inf)
        found = fit.state.poses[:, 0].about(-problem.pivots)
        parts = zip(groups, order.argsort().split(list(map(len, groups))), fit.equations.cost.tolist())
        return [
            _GroupFit(group, found[n], symmetry[at], cost, rises[at].tolist())
            for n, (group, at, cost) in enumerate(parts)
        ]
