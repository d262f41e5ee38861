"""From a rig's last fit to the result that the user gets, and what is doubtful about it."""

import math
from collections.abc import Iterator

import torch

from torchlens.calibration.conclusion import conclude
from torchlens.calibration.result import Calibration
from torchlens.calibration.rigs.joining import OTHER_MOMENT, require_cameras
from torchlens.calibration.rigs.plan import RigPlan, about
from torchlens.calibration.rigs.result import RigCalibration
from torchlens.calibration.rigs.roster import rig_of
from torchlens.calibration.rigs.taming import UNSURE_CENTRE
from torchlens.errors import counted, listed
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.solver import Fit, spread

# As standard deviations: a focal length over itself, and a typical pixel over the diagonal.
UNSURE_FOCAL, UNSURE_PIXELS = 0.01, 0.002
# A baseline is unsure beyond this share of itself, unless that is under this share of the target's distance.
UNSURE_BASELINE, NEGLIGIBLE = 0.02, 1e-3
# Cameras disagree if one's RMS in the rig is this many times its RMS alone, and this many pixels more.
DISAGREEING = (2.0, 0.2)


def member_fits(fit: Fit) -> Iterator[Fit]:
    """Each camera's part, as if it were a fit of its own."""
    problem = rig_of(fit)
    for member, state in zip(problem.members, problem.states(fit.state)):
        own = member.problem.lean()
        yield fit._replace(problem=own, state=state, normal=own.normal(state))


@torch.no_grad()
def conclude_rig(plan: RigPlan, fit: Fit) -> RigCalibration:
    require_cameras(fit)
    problem, found, cameras = rig_of(fit), spread(fit), {}
    for (name, own), member, part in zip(plan.plans.items(), problem.members, member_fits(fit)):
        rows = member.values[: len(member.problem.layout.main)]
        with about(name):
            cameras[name] = conclude(
                own.but(skipped={}), part, in_rig=found._replace(covariance=found.covariance[:, rows][..., rows])
            )
        cameras[name].skipped = dict(own.skipped)  # A rig has many, so they are warned of together.

    pose_values, sse = problem.pose_vectors(fit.state), sum(own.sse for own in cameras.values())
    with torch.inference_mode(False), torch.no_grad():
        covariance, mounts = found.covariance[0].clone(), problem.mounts(fit.state.shared[0]).clone()
        rig = Rig({name: own.camera for name, own in cameras.items()}, Poses(mounts[:, :3], mounts[:, 3:]))
        poses, views = Poses(*pose_values), problem.owners.new_full((len(rig), len(plan.order)), -1)
        for row, member in zip(views, problem.members):
            row[problem.instants[member.rows]] = torch.arange(member.rows.stop - member.rows.start, device=row.device)
    result = RigCalibration(
        rig=rig,
        poses=poses,
        instants=list(plan.order),
        cameras=cameras,
        views=views,
        sse=sse,
        rms=math.sqrt(sse / sum(int(own.inliers.sum()) for own in cameras.values())),
        std=dict(zip(problem.layout.main, covariance.diagonal().sqrt().tolist())),
        covariance=covariance,
        converged=bool(fit.converged),
        iterations=fit.iterations,
        notes=[*plan.notes, *_scale(cameras[rig.names[0]])],
    )
    result.warnings = [
        *plan.warnings,
        *_undetermined(result),
        *_disagreement(result, plan),
        *_weak_links(result),
        *_skipped(result),
        *_cameras_own(result),
    ]
    return result


def _scale(own: Calibration) -> Iterator[str]:
    """No view can show the target's size. But a print that is stretched one way has a size that is off."""
    stretch = abs(own.parameters().get("target_stretch", 0.0))
    if stretch > max(3 * own.std.get("target_stretch", 0.0), 1e-4):
        yield (
            f"The target's two sides differ in scale by {2 * stretch:.2%}, so every length here may be off by about "
            f"{stretch:.2%}, beyond its stated error. Measure both sides, and give the mean as its spacing."
        )


def _is_undetermined(own: Calibration) -> bool:
    camera, std = own.camera, own.std
    # A projection with coefficients trades them against fx, which is then not the focal length.
    if not camera.projection.names and std["fx"] > UNSURE_FOCAL * float(camera.focal[0]):
        return True
    # Some lenses trade the principal point against a turn of the camera, which leaves every ray as it was.
    diagonal = math.hypot(*camera.image_size)
    return max(std["cx"], std["cy"]) > UNSURE_CENTRE * diagonal and own.accuracy().median > UNSURE_PIXELS * diagonal


def _undetermined(result: RigCalibration) -> Iterator[str]:
    if loose := [name for name, own in result.cameras.items() if _is_undetermined(own)]:
        yield (
            f"These views do not determine the intrinsics of {listed(loose, 16)}, and the baselines are no better "
            "than those. Add views close to each camera, tilted and all over its image; no other camera need see "
            "them. Or calibrate each camera alone, give it in initial, and hold it with fixed=intrinsics."
        )


def _disagreement(result: RigCalibration, plan: RigPlan) -> Iterator[str]:
    (times, more), strained = DISAGREEING, []
    for (name, own), alone in zip(result.cameras.items(), map(math.sqrt, plan.alone)):
        weighted = (own.residuals.square().sum(-1) * own.observations.weights.square())[own.inliers]
        if (together := float(weighted.mean().sqrt())) > max(times * alone, alone + more):
            strained.append(f"{name} {together:.2f} against {alone:.2f}")
    if strained:
        yield (
            f"The cameras fit much worse together than alone (RMS in pixels: {listed(strained)}), so the stated "
            "errors are too small. The target may have moved between their exposures, the rig may have flexed, or a "
            "camera that is held may be wrong. Hold the target still for each instant."
        )


def _weak_links(result: RigCalibration) -> Iterator[str]:
    shared = (result.seen & (result.seen.sum(0) > 1)).sum(1).tolist()
    if lone := [name for name, count in zip(result.rig.names, shared) if count == 1]:
        yield (
            f"Only one instant links each of {listed(lone)} to the other cameras, so nothing checks that "
            "its views were taken together. Add instants that several cameras see."
        )
    least = NEGLIGIBLE * float(result.cameras[result.rig.names[0]].poses.translation.norm(dim=-1).median())
    unsure = [each for each in result.baselines() if each.std > max(UNSURE_BASELINE * each.length, least)]
    if unsure:
        named = listed(f"{each.first} to {each.second} ({each.length:.3g} +- {each.std:.2g})" for each in unsure)
        yield f"Poorly determined baselines: {named}. Add instants with the target nearer, and seen by both."


def _skipped(result: RigCalibration) -> Iterator[str]:
    for name, skipped in result.skipped.items():
        if named := [f"{view} ({reason})" for view, reason in skipped.items() if reason != OTHER_MOMENT]:
            yield f"Camera {name}: Skipped {counted(len(named), 'view')}: {listed(named, 12)}."


def _cameras_own(result: RigCalibration) -> Iterator[str]:
    """A doubt that several cameras share is given once."""
    by_text = dict[str, list[str]]()
    for name, own in result.cameras.items():
        for warning in own.warnings:
            by_text.setdefault(warning, []).append(name)
    for text, names in by_text.items():
        yield f"Camera{'s' if len(names) > 1 else ''} {listed(names, 16)}: {text}"
