"""Many independent calibrations, solved as one batch."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration import ModelLike, as_model, fit_trials
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.solver import covariance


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


@torch.no_grad()
def calibrate_trials(observations: Observations, trials: int, model: ModelLike = "brown", **options: Any) -> Trials:
    """Plain least squares on ``trials`` equal, consecutive groups of views, each with a camera of its own.

    ``options`` are ``skew``, ``square_pixels``, ``fixed`` and ``initial``. A trial that diverges is
    marked in ``converged`` and affects no other. Folds are not checked.
    """
    if trials < 1 or len(observations) % trials:
        raise CalibrationError(f"{len(observations)} views cannot be split into {trials} equal trials.")
    if unsupported := options.keys() - {"skew", "square_pixels", "fixed", "initial"}:
        raise CalibrationError(f"Batched trials do not take {', '.join(unsupported)}. Loop over tl.calibrate instead.")
    fit = fit_trials(observations, trials, as_model(model), **options)
    problem, views, values = fit.problem, fit.problem.views, fit.state.shared
    used, sse = views.weight > 0, fit.normal.cost
    if problem.penalties or (views.weight != used).any():
        sse = problem.residuals(fit.state).square().sum((1, 2, 3))
    # Pixels that all coincide are fitted perfectly, by a target infinitely far away.
    spread = (torch.where(used, views.u, -torch.inf).amax(-1) > torch.where(used, views.u, torch.inf).amin(-1)).any(-1)
    sane = values.isfinite().all(1) & (problem.layout.take(values, "fx", "fy") > 1).all(1)
    std, rms = covariance(fit).diagonal(dim1=1, dim2=2).sqrt(), (sse / used.sum((1, 2))).sqrt()
    return Trials(problem.layout.names, values, std, rms, fit.converged & spread & sane, problem.camera)
