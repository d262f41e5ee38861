"""Fitting each camera of a rig alone, and making the cameras agree on whether the board is deformed."""

from dataclasses import dataclass, replace

import torch

from torchlens.calibration.job import CameraJob, Job, camera_errors
from torchlens.calibration.plausibility import require_numbering
from torchlens.calibration.single_camera import fit_alone
from torchlens.errors import CalibrationError
from torchlens.solver import COARSE, Fit, estimate_covariance


@dataclass(frozen=True)
class SharedDeformationOptions:
    """When the rig's board counts as deformed. Among many cameras, one may find a deformation by chance.

    Attributes:
        min_camera_share: The share of the cameras that must find one.
        decisive_chi_square: Or one camera must find one with this chi-square per parameter.
    """

    min_camera_share: float = 1 / 3
    decisive_chi_square: float = 6.0


SHARED_DEFORMATION = SharedDeformationOptions()
# The joint fit continues from these fits, so their last digits do not matter.
_TOLERANCE = COARSE / 100


def fit_separately(job: Job) -> tuple[Job, dict[str, Fit]]:
    """Return each camera's fit, and the job with every camera's model and views decided."""
    cameras, fits = {}, {}
    for name, camera in job.cameras.items():
        with camera_errors(name):
            cameras[name], fits[name] = fit_alone(camera, _TOLERANCE)
            require_numbering(cameras[name], fits[name])
    deformed = [name for name, camera in cameras.items() if camera.setup.deformation is not None]
    is_deformed = len(deformed) >= SHARED_DEFORMATION.min_camera_share * len(cameras) or any(
        _is_decisive(fits[name]) for name in deformed
    )

    # A model that was selected for another kind of board than the rig's may be the wrong one, and is selected again.
    for name, camera in cameras.items():
        has_nothing_to_decide = is_deformed and camera.observations.origin_known.all() and not camera.setup.automatic
        if (name in deformed) == is_deformed or has_nothing_to_decide:
            continue
        try:
            options = replace(camera.setup.options, target_warp=is_deformed)
            with camera_errors(name):
                refitted, fits[name] = fit_alone(
                    CameraJob.create(camera.given, options, camera.unit_weight, in_rig=True), _TOLERANCE
                )
            cameras[name] = refitted.with_setup(options=camera.setup.options)
        except CalibrationError:
            if not is_deformed:  # Otherwise this camera's views cannot show the deformation, and the others' will.
                raise
    return job.with_cameras(cameras), fits


def _is_decisive(fit: Fit) -> bool:
    layout = fit.problem.layout
    names = next(stage.names for stage in fit.problem.stages if stage.name == "shape")
    rows = list(map(layout.index, names))
    values = layout.take(fit.state.shared[0], *names)
    chi_square = values @ torch.linalg.solve_ex(estimate_covariance(fit).shared[0, rows][:, rows], values)[0]
    return not chi_square < SHARED_DEFORMATION.decisive_chi_square * len(names)
