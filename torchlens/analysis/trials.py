"""Many independent calibrations, solved as one batch."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlens.calibration import (
    CalibrationOptions,
    Initial,
    ModelLike,
    Uncertainty,
    as_model,
    fit_trials,
    independent_groups,
)
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError, checks_keywords
from torchlens.geometry.camera import Camera
from torchlens.numerics.devices import follows_its_inputs
from torchlens.solver import Fit, estimate_covariance, jackknife_covariance


@dataclass(frozen=True)
class Trials:
    """Row t of each tensor is trial t. Columns follow ``names``."""

    names: tuple[str, ...]
    values: Tensor
    std: Tensor
    rms: Tensor
    converged: Tensor
    template: Camera

    def camera(self, trial: int) -> Camera:
        return self.template.with_vector(self.values[trial])


@checks_keywords
@follows_its_inputs
@torch.no_grad()
def calibrate_trials(
    observations: Observations,
    trials: int,
    model: ModelLike = "brown",
    *,
    skew: bool = False,
    square_pixels: bool = False,
    fixed: Iterable[str] = (),
    initial: Initial = None,
    uncertainty: Uncertainty = "noise",
) -> Trials:
    """Plain least squares on ``trials`` equal, consecutive groups of views, each with a camera of its own.

    The other arguments are those of ``calibrate``. A trial that diverges is
    marked in ``converged`` and affects no other. Folds are not checked. ``uncertainty="auto"`` adds a jackknife
    for each trial, which is not batched.

    Args:
        observations: The views of all trials, one trial after another.
        trials: The number of groups.
        model: As in ``calibrate``.
        skew: As in ``calibrate``.
        square_pixels: As in ``calibrate``.
        fixed: As in ``calibrate``.
        initial: As in ``calibrate``.
        uncertainty: As in ``calibrate``.
    """
    if trials < 1 or len(observations) % trials:
        raise CalibrationError(f"{len(observations)} views cannot be split into {trials} equal trials.")
    fit = fit_trials(
        observations,
        trials,
        CalibrationOptions(
            as_model(model), skew, square_pixels, robust=False, fixed=fixed, initial=initial, uncertainty=uncertainty
        ),
    )
    problem = fit.problem
    views = fit.problem.views
    values = fit.state.shared
    used = views.weight > 0
    sse = fit.equations.cost
    if problem.penalties or (views.weight != used).any():
        sse = problem.residuals(fit.state).square().sum((1, 2, 3))
    # Pixels that all coincide are fitted perfectly, by a target infinitely far away.
    has_extent = (torch.where(used, views.u, -torch.inf).amax(-1) > torch.where(used, views.u, torch.inf).amin(-1)).any(
        -1
    )
    is_physical = values.isfinite().all(1) & (problem.layout.take(values, "fx", "fy") > 1).all(1)
    std = estimate_covariance(fit).shared.diagonal(dim1=1, dim2=2).sqrt()
    converged = fit.converged & has_extent & is_physical
    for trial in converged.nonzero()[:, 0].tolist() if uncertainty == "auto" else ():
        own = Fit.at(
            problem.select_trials(converged.new_tensor([trial], dtype=torch.long)), fit.state.select_trials([trial])
        )
        std[trial] = (
            jackknife_covariance(own, estimate_covariance(own), independent_groups(own)).shared[0].diag().sqrt()
        )
    rms = (sse / used.sum((1, 2))).sqrt()
    return Trials(problem.layout.names, values, std, rms, converged, problem.camera)
