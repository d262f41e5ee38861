"""How far the noise leaves the fitted values unsure."""

import torch
from torch import Tensor

from torchlens.solver.chain import POSE
from torchlens.solver.levenberg import Fit
from torchlens.solver.step import eliminate_poses

# An eigenvalue of the scaled normal equations below this is rounding: the data says nothing there.
SINGULAR = 1e-14


def covariance(fit: Fit) -> Tensor:
    """Of all shared values, ``(T, P, P)``, with the poses marginalised and the noise taken from the fit.

    Directions that the data does not determine come out huge, never as zero.
    """
    problem, layout = fit.problem, fit.problem.layout
    information = eliminate_poses(problem, fit.normal)[0][:, :-1, :-1]
    scale = fit.normal.shared.diagonal(dim1=1, dim2=2)[:, :-1].clamp(min=1e-100).rsqrt()[..., None]
    eigenvalues, vectors = torch.linalg.eigh((information * scale * scale.mT).nan_to_num(0.0, 0.0, 0.0))
    root = layout.selection(scale.device).T @ (vectors * scale * eigenvalues.clamp(min=SINGULAR).rsqrt()[:, None])
    counts = (problem.views.weight > 0).sum(-1)
    freedom = (2 * counts.sum(-1) - POSE * (counts > 0).sum(-1) - len(layout.columns)).clamp(min=1)
    return root @ root.mT * (fit.normal.cost / freedom)[:, None, None]
