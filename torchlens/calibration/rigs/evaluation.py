"""Scoring a rig on instants that it was not fitted to."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from torchlens.calibration import evaluation, start
from torchlens.calibration.result import Calibration
from torchlens.calibration.rigs import consensus, matching
from torchlens.calibration.rigs.numbering import Numberings
from torchlens.calibration.rigs.plan import about, one_width
from torchlens.calibration.rigs.regrouping import common_poses
from torchlens.calibration.rigs.result import RigCalibration
from torchlens.calibration.rigs.roster import Roster, mount_matrices
from torchlens.calibration.screening import skip_notices
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError, CalibrationWarning, unknown
from torchlens.geometry.camera import Camera
from torchlens.geometry.rig import Rig
from torchlens.solver import MOUNT, Fit, RigProblem, Views


@torch.no_grad()
def evaluate(
    result: Calibration | Camera | RigCalibration | Rig,
    observations: Observations | Mapping[str, Observations],
    *,
    match: matching.Match = None,
) -> Tensor:
    """Each seen point's error in pixels, view after view, with only the poses refitted.

    No point is rejected, and a fitted target shape and pupil are applied. A view that cannot fix a pose is left
    out with a warning. A rig takes views by camera, paired by ``match``, and refits one pose for each instant.
    """
    if not isinstance(result, RigCalibration | Rig):
        return evaluation.evaluate(result, observations)  # type: ignore[arg-type]
    rig = result if isinstance(result, Rig) else result.rig
    if not isinstance(observations, Mapping) or not observations:
        raise CalibrationError("A rig is evaluated on a dict of Observations by camera name.")
    for name in observations.keys() - set(rig.names):
        raise unknown("camera", name, rig.names)
    views = one_width({name: observations[name] for name in rig.names if name in observations})
    instants = matching.instants({name: own.names for name, own in views.items()}, match)
    problems, values = {}, dict[str, float]()
    for name, own in views.items():
        with about(name):
            views[name], skipped = evaluation.checked(rig[name], own)
        for notice in skip_notices(skipped):
            warnings.warn(f"Camera {name}: {notice}", CalibrationWarning, stacklevel=3)
    any_views, poses = Views.of(next(iter(views.values()))), rig.poses
    for name, mount in zip(rig.names, torch.cat([poses.rotation, poses.translation], 1).tolist()):
        problems[name], named = evaluation.held(
            rig[name] if isinstance(result, Rig) else result.cameras[name], any_views
        )
        values |= named | {f"{name}.{key}": value for key, value in (*named.items(), *zip(MOUNT, mount))}
    nothing = any_views.u.new_zeros(0, dtype=torch.long)
    problem = RigProblem.joining(problems, any_views.views(nothing), nothing, nothing, any_views.centroid[0, :0])
    return rig_errors(problem, problem.layout.vector(values, any_views.u), views, instants)


@torch.no_grad()
def rig_errors(
    problem: RigProblem, shared: Tensor, views: Mapping[str, Observations], instants: matching.Instants
) -> Tensor:
    """The errors of the seen points of these usable views, under each instant's best pose for the shared values."""
    views, fits = one_width({name: own.to(shared.device) for name, own in views.items()}), {}
    for index, (block, member) in enumerate(zip(problem.blocks, problem.members)):
        if block.label in views:
            alone = member.problem.freeing(()).but(views=Views.of(views[block.label]), penalties=())
            state = start.best_poses(alone, shared[:, member.values])
            fits[index] = Fit(alone, state, alone.normal(state), shared.new_ones(1, dtype=torch.bool), 0)
    ordered = [(problem.blocks[index].label, views[problem.blocks[index].label]) for index in fits]
    labels = [[instants[name][view] for view in own.names] for name, own in ordered]
    roster, numberings = Roster.of(fits, labels, [own for _, own in ordered]), Numberings.of(views.values())
    roster = consensus.link(roster, mount_matrices(problem, shared), numberings, lenient=True)
    roster, seen = common_poses(roster, problem, shared, numberings), torch.cat([own.seen for _, own in ordered])
    problem, state = roster.but(views=roster.views.weighted(seen[None].double())).start(problem, shared)
    return problem.errors(state)[0][seen]
