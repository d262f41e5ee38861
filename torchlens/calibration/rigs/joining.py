"""From each camera's own fit to one least-squares problem for the rig, with only the views that belong in it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlens.calibration.rigs import matching
from torchlens.calibration.rigs.plan import RigPlan, about
from torchlens.calibration.rigs.roster import Roster, carried
from torchlens.calibration.rigs.taming import has_cameras
from torchlens.calibration.target_shape import TargetShape
from torchlens.errors import CalibrationError, counted, listed
from torchlens.geometry import rotations
from torchlens.solver import MOUNT, CameraStage, Fit, RigProblem, State

OTHER_MOMENT = "it was not taken at the same moment as the other views of its instant"
# A camera whose views agree with the others' in less than this share of their instants agrees only by accident.
LEAST_AGREEING = 0.3


def with_one_target(rig: RigPlan, roster: Roster) -> RigPlan:
    """If any camera fits the target's shape, all fit the same one."""
    setups = [plan.setup for plan in rig.plans.values()]
    if all(setup.shape is None for setup in setups):
        return rig
    shape, offsets = TargetShape.of(roster.views.views(roster.known)), any(setup.offsets for setup in setups)
    plans = {}
    for name, plan in rig.plans.items():
        rivals = tuple((replace(setup, shape=shape), values) for setup, values in plan.rivals)
        plans[name] = plan.but(setup=replace(plan.setup, shape=shape, offsets=offsets), rivals=rivals)
    return rig.but(plans=plans)


def joined(rig: RigPlan, fits: Sequence[Fit], roster: Roster, mounts: Tensor) -> tuple[RigProblem, State]:
    problems, values = {}, dict[str, float]()
    vectors = torch.cat([rotations.to_vector(mounts[:, :3, :3]), mounts[:, :3, 3]], 1).tolist()
    for (name, plan), fit, mount in zip(rig.plans.items(), fits, vectors):
        own = fit.values
        problems[name] = plan.setup.problem(own).replacing(CameraStage(fit.problem.camera))
        values |= {f"{name}.{key}": value for key, value in (*own.items(), *zip(MOUNT, mount))}
    problem = RigProblem.joining(problems, roster.views, roster.owners, *roster.grouped())
    return roster.start(problem, problem.layout.vector(values, mounts))


def require_cameras(fit: Fit) -> None:
    if not has_cameras(fit):
        raise CalibrationError(
            "No rig fits these views. Check that views of one name are of one instant, and that each camera sees the "
            "target at several tilts; or calibrate each camera alone, and hold it with fixed=intrinsics."
        )


def require_agreement(rig: RigPlan, roster: Roster) -> None:
    """Refuse cameras whose views have the same names as the others', but do not show the same poses."""
    shared = roster.company > 1
    kept = {name: shared & roster.linked & (roster.owners == index) for index, name in enumerate(rig.names)}
    offered = torch.bincount(roster.owners[shared], minlength=len(kept)).tolist()
    enough = {
        name: roster.moments[own].tolist() if own.sum() >= max(LEAST_AGREEING * count, min(count, 2)) else []
        for (name, own), count in zip(kept.items(), offered)
    }
    ours, *others = sorted(matching.linked_groups(enough), key=len, reverse=True)
    if others:
        raise CalibrationError(
            f"The views of {listed(name for group in others for name in group)} do not show the target where those of "
            f"{listed(ours)} do, under any pose between them. They were probably not taken at the same moments: check "
            "that the same name or number means the same instant, that videos start together, that the cameras did "
            "not move, and that all describe the target alike. match=order pairs views by their order."
        )


def unplaced(rig: RigPlan, roster: Roster) -> Tensor:
    """The views that would spoil the target's shape, since nothing tells where on it they lie."""
    plans = list(rig.plans.values())
    if plans[0].setup.shape is None:
        return torch.zeros_like(roster.known)
    is_placed = roster.known | roster.known.new_tensor([plan.placed for plan in plans])[roster.owners]
    return ~torch.isin(roster.moments, roster.moments[is_placed & roster.linked])


def keeping(rig: RigPlan, roster: Roster, good: Tensor, reason: str) -> tuple[RigPlan, Roster]:
    """Without the other views, which are skipped for that reason."""
    if good.all():
        return rig, roster
    plans = {}
    for index, (name, plan) in enumerate(rig.plans.items()):
        plans[name] = plan.keeping(good[roster.owners == index], reason)
        with about(name):
            plans[name].setup.check()
    rig = rig.but(plans=plans)
    rig.require_links()
    return rig, roster[good]


def without_strays(rig: RigPlan, roster: Roster) -> tuple[RigPlan, Roster]:
    """Leave out the views that are of another moment, and name them."""
    strays = dict[str, list[str]]()
    for row in (~roster.linked).nonzero()[:, 0].tolist():
        name, label = rig.names[int(roster.owners[row])], roster.labels[int(roster.moments[row])]
        view = next(view for view, instant in rig.instants[name].items() if instant == label)
        strays.setdefault(label, []).append(name if view == label else f"{name}'s {view}")
    if strays:
        named = listed((f"{label} ({', '.join(views)})" for label, views in strays.items()), 24)
        warning = (
            f"Left out {counted(len(strays), 'instant')} whose views were not taken at the same moment, as the target "
            f"moved between them: {named}. Hold the target still, or trigger the cameras together."
        )
        rig = rig.but(warnings=(*rig.warnings, warning))
    return keeping(rig, roster, roster.linked, OTHER_MOMENT)


def renumbered(rig: RigPlan, roster: Roster) -> RigPlan:
    """With each camera's observations numbered as the roster has them, and a note of what that changed."""
    moved = (roster.motion - torch.eye(4).to(roster.motion)).abs().amax((1, 2)) > 1e-9
    settled = torch.isin(roster.moments, roster.moments[roster.known])
    plans, turned = dict(rig.plans), []
    for index, (name, plan) in enumerate(rig.plans.items()):
        rows = roster.owners == index
        if (rows & (moved | (settled != roster.known))).any():
            seen = plan.observations[:]
            seen.target_points, seen.origin_known = (
                carried(roster.motion[rows, None], seen.target_points),
                settled[rows],
            )
            views = plan.setup.views.moved(roster.motion[rows, :3, :3], roster.motion[rows, :3, 3])
            plans[name] = plan.but(observations=seen, setup=replace(plan.setup, views=views))
        if names := [
            view for view, flag in zip(plan.observations.names, (moved & roster.known)[rows].tolist()) if flag
        ]:
            turned.append(f"{name}'s {listed(names)}")
    notes = []
    if turned:
        notes.append(f"Numbered from another end of the target, as the other cameras have it: {'; '.join(turned)}.")
    if count := int((settled & ~roster.known).sum()):
        notes.append(f"Other cameras showed which part of the target is in {counted(count, 'view')} of unknown origin.")
    return rig.but(plans=plans, notes=(*rig.notes, *notes))


def diagonals(rig: RigPlan, like: Tensor) -> Tensor:
    return like.new_tensor([math.hypot(*plan.setup.image_size) for plan in rig.plans.values()])
