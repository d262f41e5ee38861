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
    """The results of T calibrations that were solved as one batch.

    Attributes:
        names: The names of the P parameters.
        values: Their fitted values, ``(T, P)``.
        std: Their standard deviations, ``(T, P)``.
        rms: Each trial's RMS reprojection error in pixels, ``(T,)``.
        converged: Whether each trial converged, ``(T,)``.
        template: A camera of the fitted model.
    """

    names: tuple[str, ...]
    values: Tensor
    std: Tensor
    rms: Tensor
    converged: Tensor
    template: Camera

    def camera(self, trial: int) -> Camera:
        """Return the camera of one trial.

        Args:
            trial: The trial's index.
        """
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
    """Calibrate many independent sets of views as one batch, by plain least squares.

    A trial that diverges is marked in ``converged``, and affects no other. Folds are not checked. ``calibrate``
    describes the options in full.

    Args:
        observations: The views of all trials, one trial after another.
        trials: The number of trials. All have the same number of views.
        model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
        skew: Fit the skew of the pixel grid.
        square_pixels: Keep fx equal to fy.
        fixed: The names of the parameters that are not fitted.
        initial: Values to start from, by name or as a camera.
        uncertainty: ``"noise"`` assumes independent errors. ``"auto"`` adds a jackknife for each trial, which is
            slower.

    Returns:
        The parameters of each trial's camera, with their standard deviations.

    Raises:
        CalibrationError: If the number of views is not a multiple of ``trials``.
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
