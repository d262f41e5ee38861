"""Putting views of unknown origin on a target that has a shape.

A rigid target looks the same wherever on it a view lies. A bent one does not: a wrong place would spoil the shape,
and treating the view as flat would spoil the camera. So each such view goes where the shape fits it best.
"""

import math

import torch
from torch import Tensor

from torchlens.calibration.start import best_poses
from torchlens.data.observations import Observations
from torchlens.solver import Problem, Views

MOST_PLACES = 256
# Errors count up to this many times the typical one, so that a wrong point does not decide.
CAP = 5.0


def _motions(seen: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The quarter turns ``(C, 3, 3)`` and shifts ``(C, 3)`` that keep points on the target's grid. Staying is first."""
    quarter = target.new_tensor([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    turns = torch.stack([torch.linalg.matrix_power(quarter, n) for n in range(4)])
    turned, (low, high) = seen @ turns.mT, target.aminmax(dim=0)
    shifts, slack = target - turned[:, :1], 1e-6 * (high - low).max()
    least, most = turned.aminmax(dim=1, keepdim=True)
    turn, point = ((least + shifts >= low - slack) & (most + shifts <= high + slack)).all(-1).nonzero().T
    step = max(math.ceil(len(turn) / MOST_PLACES), 1)
    turn, point = turn[::step], point[::step]
    return torch.cat([turns[:1], turns[turn]]), torch.cat([torch.zeros_like(low)[None], shifts[turn, point]])


def placed(observations: Observations, problem: Problem, shared: Tensor, target: Observations) -> Observations:
    """With new target points for the views of unknown origin. ``target`` lists the points that there are."""
    grid = target.target_points.detach()[target.present].unique(dim=0)
    turns = torch.eye(3).to(grid).repeat(len(observations), 1, 1)
    shifts = torch.zeros_like(turns[:, 0])
    for view in (~observations.origin_known).nonzero()[:, 0].tolist():
        points = observations.target_points[view].detach()
        turn, shift = _motions(points[observations.seen[view]], grid)
        trials = observations.detach()[[view] * len(turn)]
        trials.target_points = points @ turn.mT + shift[:, None]
        own = problem.but(views=Views.of(trials))
        errors = own.errors(best_poses(own, shared))[0]
        typical = torch.where(trials.weights > 0, errors, torch.nan).nanmedian(1).values.min()
        best = torch.minimum(errors, CAP * typical).square().sum(1).argmin()
        turns[view], shifts[view] = turn[best], shift[best]
    moved = observations[:]
    with torch.inference_mode(False), torch.enable_grad():  # The points keep their graph, for calibration as a layer.
        moved.target_points = observations.target_points @ turns.clone().mT + shifts.clone()[:, None]
    return moved
