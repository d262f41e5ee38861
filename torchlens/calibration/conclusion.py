"""From the last fit to the result that the user gets."""

import math

import torch

from torchlens.calibration import fitting, trust
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import Calibration
from torchlens.calibration.screening import skip_notices
from torchlens.errors import listed
from torchlens.geometry.poses import Poses
from torchlens.solver import Fit, covariance


@torch.no_grad()
def conclude(plan: Plan, fit: Fit, folds: trust.Folds | None = None) -> Calibration:
    """``folds`` are the fit's, if they have been looked for already."""
    fitting.require_camera(fit)
    problem, observations, layout = fit.problem, plan.observations, fit.problem.layout
    inliers = problem.views.weight[0] > 0
    everything = problem
    if not torch.equal(inliers, observations.seen):
        everything = problem.but(views=problem.views.weighted(observations.seen[None].double()))
    residuals = everything.residuals(fit.state)[0]
    sse = float(torch.where(inliers[..., None], residuals, 0.0).square().sum())
    rms, spread = math.sqrt(sse / int(inliers.sum())), covariance(fit)[0]
    pose_values = problem.views.pose_vectors(fit.state)
    # What the user gets must be ordinary tensors, even if the solver ran in inference mode.
    with torch.inference_mode(False), torch.no_grad():
        shared, residuals, inliers, spread = (t.clone() for t in (fit.state.shared[0], residuals, inliers, spread))
        camera, poses, shape = problem.camera_at(shared), Poses(*pose_values), plan.setup.shape
        if shape is not None:
            shape = shape.fitted(layout.take(shared, *shape.names))
    std = dict(zip(layout.names, spread.diagonal().sqrt().tolist()))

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
    folds = folds or trust.find_folds(problem, fit.state)
    doubts = trust.diagnose(
        trust.Evidence(fit, folds, observations, residuals, inliers, sse, rms, std, has_shape=shape is not None)
    )
    return Calibration(
        camera=camera,
        poses=poses,
        model=plan.setup.model.name,
        observations=observations,
        residuals=residuals,
        inliers=inliers,
        sse=sse,
        rms=rms,
        std=std,
        covariance=spread,
        converged=bool(fit.converged),
        iterations=fit.iterations,
        target_shape=shape,
        skipped=dict(plan.skipped),
        notes=notes,
        warnings=[*observations.remarks, *skip_notices(plan.skipped), *doubts],
    )
