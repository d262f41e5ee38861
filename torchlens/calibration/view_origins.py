"""Placing views of unknown origin on a deformed target.

A view has an unknown origin if it shows a part of the board, and it is not known which part. That does not matter on
a rigid target. On a deformed one a wrong place would bias the deformation, so each view goes where it fits best.
"""

import math

import torch
from torch import Tensor

from torchlens.calibration.initialization import solve_poses
from torchlens.data.observations import Observations
from torchlens.geometry.transforms import RigidTransform
from torchlens.numerics.devices import nanmedian
from torchlens.solver import Problem, Views

_MAX_PLACEMENTS = 256
# Errors are truncated at this many times the median, so that one wrong point does not decide.
_TRUNCATION = 5.0


def lattice_rotations(target: Tensor) -> Tensor:
    """Return the rotations about z that keep a part of the grid ``(K, 3)`` on its lattice: six if it is hexagonal."""
    distances = (target - target[len(target) // 2]).norm(dim=-1)
    steps = (target - target[len(target) // 2])[distances.argsort()[1:4]]
    cosines = torch.nn.functional.cosine_similarity(steps[:1], steps[1:])
    count = 6 if ((cosines.abs() - 0.5).abs() < 1e-6).any() else 4
    cos, sin = (0.5, 3**0.5 / 2) if count == 6 else (0, 1)
    step = target.new_tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return torch.stack([torch.linalg.matrix_power(step, n) for n in range(count)])


def _placements(seen: Tensor, target: Tensor) -> RigidTransform:
    """Return the transforms that keep the points ``seen`` on the grid ``target``. The identity is first."""
    rotations = lattice_rotations(target)
    rotated = seen.unique(dim=0) @ rotations.mT
    translations = target - rotated[:, :1]
    low, high = target.aminmax(dim=0)
    slack = 1e-6 * (high - low).max()
    least, most = rotated.aminmax(dim=1, keepdim=True)
    fitting = ((least + translations >= low - slack) & (most + translations <= high + slack)).all(-1).nonzero()
    rotation, point = fitting[:: max(math.ceil(len(fitting) / _MAX_PLACEMENTS), 1)].T
    moves = RigidTransform(rotations[rotation], translations[rotation, point])
    return RigidTransform.concatenate([RigidTransform.identity(1, target), moves])


def place_views(observations: Observations, problem: Problem, shared: Tensor, target: Observations) -> Observations:
    """Return the observations with new target points for the views of unknown origin. ``target`` has all the points."""
    grid = target.target_points.detach()[target.present].unique(dim=0)
    best = RigidTransform.identity(len(observations), grid)
    for view in (~observations.origin_known).nonzero()[:, 0].tolist():
        points = observations.target_points[view].detach()
        placements = _placements(points[observations.seen[view]], grid)
        trials = observations.detach()[[view] * len(placements.rotation)]
        trials.target_points = placements.transform_cloud(points)
        trial_problem = problem.replace(views=Views.from_observations(trials))
        errors = trial_problem.errors(solve_poses(trial_problem, shared))[0]
        median = nanmedian(torch.where(trials.weights > 0, errors, torch.nan)).min()
        best = best.put(view, placements[torch.minimum(errors, _TRUNCATION * median).square().sum(1).argmin()])
    placed = observations[:]
    with torch.inference_mode(False), torch.enable_grad():  # The points keep their graph, for calibration as a layer.
        placed.target_points = best.clone().transform_cloud(observations.target_points)
    return placed
