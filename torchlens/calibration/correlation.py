"""The spatial correlation of the residuals, which tells systematic errors from independent noise."""

import torch
from torch import Tensor

from torchlens.solver import Views, shuffle_keys

# The measure uses a sample of the views and of their points, so that it needs about this many distances at most.
_MAX_VIEWS, _MAX_DISTANCES, _MIN_POINTS = 48, 400_000, 32
# On a grid several neighbours are equally near. This small offset, as a share of the view's size, breaks such ties.
_TIE_BREAK = (1e-4, 0.6e-4, 0.3e-4)


def neighbour_correlation(views: Views, residuals: Tensor) -> float:
    """Return the correlation between each point's residual and that of its nearest neighbour on the target.

    Independent noise gives zero, and a smooth systematic error gives nearly one. ``residuals`` are ``(V, N, 2)``.
    """
    index = views.sample_index(_MAX_VIEWS)[0]
    sample = views.select_views(index)
    unused = sample.weight[0] == 0
    errors = (residuals[index] * sample.weight[0, ..., None]).masked_fill_(unused[..., None], 0)
    points = (sample.points[0] / sample.extent[0, :, :1, None]).masked_fill_(unused[:, None], 1e3).mT

    count = min(max(_MAX_DISTANCES // unused.numel(), _MIN_POINTS), unused.shape[1])
    chosen = (
        (shuffle_keys(sample.u[0], sample.v[0]) + unused).topk(count, largest=False, sorted=False).indices[..., None]
    )
    queries = points.take_along_dim(chosen, 1) + points.new_tensor(_TIE_BREAK)
    # These are the squared distances, apart from a constant for each query.
    distances = torch.baddbmm(points.square().sum(-1)[:, None], queries, points.mT, alpha=-2)
    nearest = distances.scatter_(-1, chosen, torch.inf).min(-1, keepdim=True).indices
    own, neighbours = errors.take_along_dim(chosen, 1), errors.take_along_dim(nearest, 1)
    return float((own * neighbours).sum() / own.square().sum().clamp(min=1e-300))
