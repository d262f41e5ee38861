"""Zhang's start for flat targets, after straightening their lines with a one-term division model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.start import linear_pose
from torchlens.solver import Problem, State, Views

# The division term, as the share by which it changes the outermost point: a trial value, and its bounds.
TRIAL_BEND, BEND_RANGE = -0.2, (-0.6, 0.4)
# With more points than this in a trial, a sample of each view's is enough for a start.
MANY_POINTS = 2000
PROFILE_SAMPLES = 24
# The bend is one number, which this many views give well enough.
BEND_VIEWS = 48


class ClosedForm(NamedTuple):
    focal: Tensor  # (T,)
    rotation: Tensor
    translation: Tensor
    bend: Tensor  # (T,): the outermost point's ideal radius is its distorted one over 1 + bend
    reach: Tensor  # (T,): that distorted radius, in pixels


def _homographies(views: Views, x: Tensor, y: Tensor, depth: Tensor) -> Tensor:
    length = torch.addcmul(depth * depth, x, x).addcmul_(y, y).rsqrt_()
    rays = torch.stack([x * length, y * length, depth * length], -2)
    return linear_pose.direct_linear(views, rays, views.weight)


def _bend(views: Views, x: Tensor, y: Tensor, share: Tensor) -> Tensor:
    """What homographies leave unexplained is nearly linear in the bend, so two trials locate its best value."""
    depth = 1 + share * x.new_tensor([0, TRIAL_BEND]).view(2, 1, 1, 1)
    trial = _homographies(views, x, y, depth)
    mapped = trial[..., :2] @ views.axes[..., :2].mT @ views.points + trial[..., 2:]
    misses = mapped[..., :2, :] * (depth / mapped[..., 2, :])[..., None, :] - torch.stack([x, y], -2)
    straight, bent = (misses * views.weight[..., None, :]).nan_to_num(0.0, 0.0, 0.0).flatten(2)
    change = straight - bent
    return (TRIAL_BEND * (straight * change).sum(1) / change.square().sum(1)).nan_to_num().clamp(*BEND_RANGE)


def closed_form(views: Views, centre: Tensor, nominal: float) -> ClosedForm:
    """For a given principal point. Views that say nothing about the focal length leave it at ``nominal``."""
    if views.u[0].numel() > MANY_POINTS:
        views = views.thinned()
    x, y = (views.u - centre[0]) / nominal, (views.v - centre[1]) / nominal
    radius2 = torch.addcmul(x * x, y, y) * (views.weight > 0)
    reach2 = radius2.amax((1, 2), keepdim=True)
    share = radius2 / reach2

    if views.u.shape[1] > BEND_VIEWS:
        few = views.spread(BEND_VIEWS)
        bend = _bend(views.views(few), x[:, few], y[:, few], share[:, few])
    else:
        bend = _bend(views, x, y, share)
    homography = _homographies(views, x, y, 1 + share * bend[:, None, None])

    # The target's two axes are perpendicular and equally long: as complex numbers, their squares sum to zero.
    squares = torch.view_as_complex(homography[..., :2].contiguous()).square()
    squares = squares / homography[..., :2, :2].square().sum((-1, -2))[..., None]
    across, along = squares[..., :2].sum(-1), squares[..., 2]
    ratio2 = -(across.conj() * across).real.nansum(1) / (across.conj() * along).real.nansum(1)
    ratio = torch.where((ratio2 > 1e-2) & (ratio2 < 1e4), ratio2, 1.0).sqrt()
    scale = torch.stack([ratio, ratio, torch.ones_like(ratio)], -1)[:, None, :, None]
    pose = linear_pose.from_homography(views, homography / scale)
    return ClosedForm(nominal * ratio, *pose, bend, nominal * reach2.flatten().sqrt())


def started(problem: Problem, shared: Tensor, found: ClosedForm, bend_lens: bool) -> State:
    """The state from values ``(T, P)``, with the free coefficients fitted to the bend by one linear step."""
    lens, layout = problem.camera.distortion, problem.layout
    free = [index for index, name in enumerate(lens.names) if layout.is_free(name)]
    if free and bend_lens:
        steps = torch.arange(1, PROFILE_SAMPLES + 1, dtype=shared.dtype, device=shared.device)
        share, turn = steps / PROFILE_SAMPLES, steps * 2.4  # A spiral, so that no direction is favoured.
        distorted = (found.reach / found.focal)[:, None] * share.sqrt() * torch.stack([turn.cos(), turn.sin()])[:, None]
        x, y = distorted / (1 + found.bend[:, None] * share)
        k = layout.take(shared, *lens.names).T[..., None]
        gap = (distorted - torch.stack(lens.evaluate(x, y, k))).transpose(0, 1).flatten(1)
        design = torch.stack(lens.sensitivities(x, y, k), 1).view(len(shared), len(k), -1)[:, free]
        normal = design @ design.mT
        # The ridge keeps terms that mimic each other small.
        normal = normal + torch.diag_embed(normal.diagonal(dim1=1, dim2=2) * 1e-5 + 1e-30)
        step = torch.linalg.solve_ex(normal, design @ gap[..., None])[0][..., 0].nan_to_num(0.0, 0.0, 0.0)
        names = [lens.names[index] for index in free]
        shared = layout.put(shared, names, layout.take(shared, *names) + step)
    return State(shared, found.rotation, found.translation)
