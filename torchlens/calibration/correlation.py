"""The spatial correlation of the residuals, which tells systematic errors from independent noise."""

import torch
from torch import Tensor

from torchlens.numerics.devices import upload
from torchlens.solver import Views, shuffle_keys

# The measure uses a sample of the views and of their points, so that it needs about this many distances at most.
_MAX_VIEWS, _MAX_DISTANCES, _MIN_POINTS = 48, 400_000, 32
# On a grid several neighbours are equally near. This small offset, as a share of the view's size, breaks such ties.
_TIE_BREAK = (1e-4, 0.6e-4, 0.3e-4)
# Errors of different views are compared within the cells of a grid with this many cells a side.
_CELLS = 12


def neighbour_correlation(views: Views, residuals: Tensor) -> float:
    """Return the correlation between each point's residual and that of its nearest neighbour on the target.

    Independent noise gives zero, and a smooth systematic error gives nearly one. ``residuals`` are ``(V, N, 2)``.
    """
    index = views.sample_index(_MAX_VIEWS)[0]
    sample = views.select_views(index)
    unused = sample.weight[0] == 0
    errors = (residuals[index] * sample.weight[0, ..., None]).masked_fill_(unused[..., None], 0)
    count = min(max(_MAX_DISTANCES // unused.numel(), _MIN_POINTS), unused.shape[1])
    points = (sample.points[0] / sample.extent[0, :, :1, None]).masked_fill_(unused[:, None], 1e3).mT
    if count < unused.shape[1]:
        keys = shuffle_keys(sample.u[0], sample.v[0]) + unused
        chosen = keys.topk(count, largest=False, sorted=False).indices[..., None]
    else:
        chosen = torch.arange(count, device=points.device)[None, :, None]
        if points.is_cpu and torch.equal(points, points[:1].expand_as(points)):  # Then one view stands for all.
            points = points[:1]
    queries = points.take_along_dim(chosen, 1) + upload(_TIE_BREAK, points)
    # These are the squared distances, apart from a constant for each query.
    distances = torch.baddbmm(points.square().sum(-1)[:, None], queries, points.mT, alpha=-2)
    nearest = distances.scatter_(-1, chosen.expand(len(points), -1, -1), torch.inf).min(-1, keepdim=True).indices
    own, neighbours = errors.take_along_dim(chosen, 1), errors.take_along_dim(nearest, 1)
    return float((own * neighbours).sum() / own.square().sum().clamp(min=1e-300))


def repeating_share(views: Views, residuals: Tensor, image_size: tuple[int, int]) -> float:
    """Return the share of the squared error that different views have in common at the same place in the image.

    A wrong lens model gives nearly one. Noise gives zero, and so does a board that flexes or a hand that shakes.
    """
    weight = views.weight[0]
    column, row = (
        (p[0] * (_CELLS / side)).long().clamp(0, _CELLS - 1) for p, side in zip((views.u, views.v), image_size)
    )
    errors = torch.where(weight[..., None] > 0, residuals * weight[..., None], 0.0)
    values = torch.cat([errors, weight[..., None].sign()], -1)
    cell = (column + _CELLS * row)[..., None].expand_as(values)
    by_view = values.new_zeros(len(values), _CELLS**2, 3).scatter_add_(1, cell, values)
    # These are sums over all pairs of points in one cell that belong to different views.
    pairs = by_view.sum(0).square() - by_view.square().sum(0)
    counts = by_view[..., 2].sum(0) * (pairs[:, 2] > 0)
    common = (pairs[:, :2].sum(1) / pairs[:, 2].clamp(min=1) * counts).sum() / counts.sum().clamp(min=1)
    return float(common * weight.sign().sum() / errors.square().sum().clamp(min=1e-300))
