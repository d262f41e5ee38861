"""The steps of a rig's calibration, in order."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration import offsets, outliers, start, trust
from torchlens.calibration.rigs import alone, consensus, joining, taming
from torchlens.calibration.rigs.conclusion import conclude_rig, member_fits
from torchlens.calibration.rigs.matching import Match
from torchlens.calibration.rigs.numbering import Numberings
from torchlens.calibration.rigs.plan import RigPlan
from torchlens.calibration.rigs.regrouping import LEAST_ERROR, regroup
from torchlens.calibration.rigs.result import RigCalibration
from torchlens.calibration.rigs.roster import Roster, mean_errors, rig_of
from torchlens.calibration.unfolding import unfold
from torchlens.data.observations import Observations
from torchlens.errors import listed
from torchlens.models.family import Family
from torchlens.solver import ROUGH, Fit, RigProblem, State, Views, solve

# Cameras are weighted by their noise only if it differs by more than this factor.
UNEQUAL = 1.5
UNFOLDINGS = 3


def run(views: Mapping[str, Observations], model: Any, match: Match, **options: Any) -> RigCalibration:
    plan = RigPlan.of(views, model, match, **options)
    with quickly_rig(plan):
        plan, beginning = begin_rig(plan)
        return conclude_rig(plan, settle_rig(plan, solve(*beginning)))


def quickly_rig(plan: RigPlan) -> AbstractContextManager[None]:
    return torch.inference_mode(all(isinstance(each.setup.model.distortion, Family) for each in plan.plans.values()))


@torch.no_grad()
def begin_rig(plan: RigPlan) -> tuple[RigPlan, start.Start]:
    """The final least-squares problem and a start near its optimum, and the plan with its models and views decided."""
    plan, fits = alone.fit_each(plan)
    starts = {name: taming.tamed(own.setup, fit) for (name, own), fit in zip(plan.plans.items(), fits)}
    seen, instants = (
        [own.observations for own in plan.plans.values()],
        [[*own.values()] for own in plan.used().values()],
    )
    roster, numberings = Roster.of(dict(enumerate(starts.values())), instants, seen), Numberings.of(seen)
    mounts, doubts = consensus.place_cameras(roster, numberings, plan.names)
    roster = consensus.link(roster, mounts, numberings)
    joining.require_agreement(plan, roster)

    plan = joining.with_one_target(plan, roster).but(warnings=tuple(doubts), alone=tuple(map(_noise, fits)))
    fit = taming.released(*joining.joined(plan, list(starts.values()), roster, mounts), starts)
    joining.require_cameras(fit)
    roster, fit = regroup(roster, fit, numberings, joining.diagonals(plan, mounts), plan.robust)
    joining.require_agreement(plan, roster)
    fit = taming.restarted(plan, fit, [name for name, own in zip(starts, fits) if starts[name] is not own])
    roster = roster.posed(rig_of(fit), fit.state)
    plan, roster = joining.without_strays(plan, roster)
    reason = "it shows an unknown part of a target whose shape is fitted"
    plan, roster = joining.keeping(plan, roster, ~joining.unplaced(plan, roster), reason)
    plan = joining.renumbered(plan, roster)

    problem, state = roster.start(rig_of(fit), fit.state.shared)
    has_offsets = any(each.setup.offsets for each in plan.plans.values())
    if plan.robust or has_offsets:
        plan, everything = _weighted(plan, roster, mean_errors(fit))
        fit = solve(problem.but(views=everything.weighted(everything.weight * (roster.views.weight > 0))), state, ROUGH)
        if has_offsets:
            fit = offsets.with_offsets(fit, everything)
        if plan.robust:
            fit = outliers.reject(fit.problem.but(views=everything), fit.state, roster.views.weight > 0)
        roster = roster.posed(rig_of(fit), fit.state).but(views=fit.problem.views)
        plan, roster = joining.keeping(plan, roster, roster.counts > 0, "most of its points do not fit the rig")
        problem, state = roster.start(rig_of(fit), fit.state.shared)
    order = tuple(roster.labels[moment] for moment in roster.moments.unique().tolist())
    return plan.but(order=order), start.Start(problem, state)


@torch.no_grad()
def rig_from_afar(plan: RigPlan, near: start.Start) -> State:
    """Each lens as it is before any fit. The poses stay, since only fitted lenses could link the cameras."""
    problem, shared = near.problem, near.state.shared.clone()
    assert isinstance(problem, RigProblem)
    for own, member in zip(plan.plans.values(), problem.members):
        setup, values = replace(own.setup, views=member.problem.views), shared[:, member.values]
        if not setup.is_held:
            layout, names = member.problem.layout, member.problem.camera.names
            far = start.values_from_afar(setup, member.problem, values)
            shared[:, member.values] = layout.put(values, names, layout.take(far, *names))
    return near.state._replace(shared=shared)


def _noise(fit: Fit) -> float:
    """The mean squared error of a point of unit weight, allowing for what the fit absorbs."""
    used = fit.problem.views.weight > 0
    freedom = int(used.sum()) - 3 * used.shape[1] - len(fit.problem.layout.columns) / 2
    return float(fit.normal.view_costs.sum()) / max(freedom, 1)


def _weighted(plan: RigPlan, roster: Roster, errors: Tensor) -> tuple[RigPlan, Views]:
    """The views with all their points again. A robust fit does not let a noisy camera spoil a sharp one."""
    weight = torch.cat([each.observations.weights for each in plan.plans.values()])
    noise = errors.clamp(min=LEAST_ERROR).sqrt()
    if plan.robust and noise.max() > UNEQUAL * noise.min():
        weight = weight * (noise.min() / noise)[roster.owners, None]
        each = listed((f"{name} {value:.2g}" for name, value in zip(plan.names, noise.tolist())), 16)
        plan = plan.but(notes=(*plan.notes, f"Each camera is weighted by its own noise, in pixels: {each}."))
    return plan, roster.views.weighted(weight[None])


@torch.no_grad()
def settle_rig(plan: RigPlan, fit: Fit) -> Fit:
    """Keep every lens from folding: each that does gets the penalty that would cure it alone."""
    for _ in range(UNFOLDINGS):
        problem, shared, cured = rig_of(fit), fit.state.shared.clone(), False
        for index, (own_plan, own) in enumerate(zip(plan.plans.values(), member_fits(fit))):
            folds, monotonic = trust.find_folds(own.problem, own.state), own_plan.setup.options.monotonic
            if own_plan.setup.is_held or not (folds.in_data or (monotonic and folds.in_image)):
                continue
            # The poses stay, since the other cameras share them.
            lens = [group for group in own.problem.layout.columns if group[0] in own.problem.camera.names]
            unfolded = unfold(own._replace(problem=own.problem.freeing(lens).but(move_poses=False)), monotonic)[0]
            shared[:, problem.members[index].values] = unfolded.state.shared
            problem, cured = problem.penalising(index, unfolded.problem.penalties[len(own.problem.penalties) :]), True
        if not cured:
            break
        fit = solve(problem, fit.state._replace(shared=shared), 1e-7)
    return fit
