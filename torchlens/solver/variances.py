"""How far the noise leaves the fitted values unsure."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.solver.chain import POSE
from torchlens.solver.elimination import eliminate
from torchlens.solver.levenberg import Fit

# An eigenvalue of the scaled normal equations below this is rounding: the data says nothing there.
SINGULAR = 1e-14


class Spread(NamedTuple):
    covariance: Tensor  # (T, P, P), of the layout's main values
    local: Tensor  # (T, L): the variance of each local value that moves
    noise: Tensor  # (T,): the variance of one coordinate of a point of unit weight
    settled: Tensor  # (T,): how many of the local values the data decides, and not their pull to zero


def spread(fit: Fit) -> Spread:
    """With the poses marginalised, and the noise taken from the fit.

    Directions that the data does not determine come out huge, never as zero.
    """
    problem, layout = fit.problem, fit.problem.layout
    reduced = eliminate(problem, fit.normal, variances=True)
    scale = fit.normal.shared.diagonal(dim1=1, dim2=2)[:, :-1].clamp(min=1e-100).rsqrt()[..., None]
    eigenvalues, vectors = torch.linalg.eigh((reduced.matrix[:, :-1, :-1] * scale * scale.mT).nan_to_num(0.0, 0.0, 0.0))
    root = vectors * scale * eigenvalues.clamp(min=SINGULAR).rsqrt()[:, None]
    points, cost, local = (problem.views.weight > 0).sum((1, 2)), fit.normal.cost, root.new_zeros(len(root), 0)
    if reduced.local is not None and reduced.local_variance is not None:
        local = reduced.local_variance + (reduced.local[..., :-1] @ root).square().sum(-1)
        cost = cost - (problem.stages[0].stiffness * layout.local(fit.state.shared)).square().sum(-1)
    settled = (1 - problem.stages[0].stiffness ** 2 * local).sum(-1)
    poses = (fit.normal.pose_rows[..., 0, 0] != 0).sum(-1)
    noise = cost / (2 * points - POSE * poses - len(layout.columns) - settled).clamp(min=1)
    root = layout.selection(scale.device)[:, : len(layout.main)].T @ root
    return Spread(root @ root.mT * noise[:, None, None], local * noise[:, None], noise, settled)


def covariance(fit: Fit) -> Tensor:
    return spread(fit).covariance
