"""From the last fit to the result that the user gets."""

import math
from dataclasses import replace

import torch

from torchlens.calibration import choice, fitting, trust
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import Calibration
from torchlens.calibration.screening import skip_notices
from torchlens.errors import listed
from torchlens.geometry.poses import Poses
from torchlens.geometry.pupil import Pupil
from torchlens.solver import ROUGH, Fit, Offsets, Spread, solve, spread


@torch.no_grad()
def conclude(plan: Plan, fit: Fit, folds: trust.Folds | None = None, in_rig: Spread | None = None) -> Calibration:
    """``folds`` are the fit's, if they have been looked for already. For a rig's camera, ``in_rig`` is its spread."""
    fitting.require_camera(fit)
    problem, observations, layout = fit.problem, plan.observations, fit.problem.layout
    inliers = problem.views.weight[0] > 0
    everything = problem
    if not torch.equal(inliers, observations.seen):
        everything = problem.but(views=problem.views.weighted(observations.seen[None].double()))
    residuals = everything.residuals(fit.state)[0]
    sse = float(torch.where(inliers[..., None], residuals, 0.0).square().sum())
    found, pose_values = in_rig or spread(fit), problem.views.pose_vectors(fit.state)
    # What the user gets must be ordinary tensors, even if the solver ran in inference mode.
    with torch.inference_mode(False), torch.no_grad():
        parts = fit.state.shared[0], residuals, inliers, found.covariance[0]
        shared, residuals, inliers, covariance = (part.clone() for part in parts)
        camera, poses, shape = problem.camera_at(shared), Poses(*pose_values), plan.setup.shape
        pupil = Pupil(layout.take(shared, *Pupil.names)) if plan.setup.pupil else None
        if shape is not None:
            shape = replace(
                shape, origin=shape.origin.clone(), axes=shape.axes.clone(), half_size=shape.half_size.clone()
            )
            if isinstance(first := problem.stages[0], Offsets):
                shape = replace(shape, nodes=first.nodes.clone(), offsets_std=found.local[0].clone().sqrt().view(-1, 3))
            shape = shape.at(layout, shared)

    notes = [*plan.notes, *camera.distortion.remarks()]
    if shape is not None:
        drawn = observations.target_points.detach()[inliers]
        notes.append(
            f"The target is up to {(shape(drawn) - drawn).norm(dim=-1).max():.2g} (in its own unit) off its drawing."
        )
    if unplaced := [name for name, known in zip(observations.names, observations.origin_known.tolist()) if not known]:
        notes.append(
            f"Which part of the target is in view is unknown in {listed(unplaced)}. Such a view fixes the lens as well "
            "as any, but its pose may be whole squares off or turned."
        )
    result = Calibration(
        camera=camera,
        poses=poses,
        model=plan.setup.model.name,
        observations=observations,
        residuals=residuals,
        inliers=inliers,
        sse=sse,
        rms=math.sqrt(sse / int(inliers.sum())),
        std=dict(zip(layout.main, covariance.diagonal().sqrt().tolist())),
        covariance=covariance,
        converged=bool(fit.converged),
        iterations=fit.iterations,
        target_shape=shape,
        skipped=dict(plan.skipped),
        notes=notes,
        pupil=pupil,
        rivals=tuple(choice.rivals(plan, _as_if_alone(fit) if in_rig and plan.rivals else fit)),
    )
    result.warnings = _warnings(result, plan, fit, folds or trust.find_folds(problem, fit.state))
    return result


def _as_if_alone(fit: Fit) -> Fit:
    """A rig's camera, with its pixels moved so that it is their optimum, and keeps the errors that it has alone.

    Rivals are fitted to one camera's points. This way they differ from it by their model, not by lacking the rig.
    """
    problem = fit.problem.freeing(fit.problem.layout.columns)
    alone = solve(problem, fit.state, ROUGH, 8).state
    across, down = (problem.residuals(fit.state) - problem.residuals(alone)).unbind(-1)
    problem = problem.but(views=problem.views._replace(u=problem.views.u + across, v=problem.views.v + down))
    return solve(problem, fit.state, ROUGH, 2)


def _warnings(result: Calibration, plan: Plan, fit: Fit, folds: trust.Folds) -> list[str]:
    setup, options = plan.setup, plan.setup.options
    tried_shapes = plan.automatic and options.target_warp is None
    choices = trust.Choices(
        automatic=plan.automatic,
        held=setup.is_held,
        robust=options.robust,
        monotonic=options.monotonic,
        tried_shape=setup.shape is not None or tried_shapes,
        tried_offsets=setup.offsets or tried_shapes,
        tried_pupil=setup.pupil or (plan.automatic and options.pupil is None),
    )
    facts = result.observations, result.residuals, result.inliers, result.sse, result.rms, result.std
    correlation = trust.neighbour_correlation(result.residuals, result.inliers)
    doubts = trust.diagnose(trust.Evidence(fit, folds, *facts, correlation, result.accuracy, choices))
    missing = choice.missing_extras(plan, fit, correlation)
    return [*result.observations.remarks, *skip_notices(result.skipped), *([missing] if missing else []), *doubts]
