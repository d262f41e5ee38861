"""A known camera's pose, from points and their pixels."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.pose_consensus import Motion, consensus, squared_angles
from torchlens.geometry.poses import Poses
from torchlens.models.coefficients import positive_number
from torchlens.numerics import modes
from torchlens.numerics.points import as_tensor

# An outlier is off by this many deviations of the noise, and by at least this many pixels.
DEVIATIONS = 6.0
LEAST_OUTLIER = 1.0
# A pose is valid if random pixels would give fewer than this many that are as good.
BY_CHANCE = 0.1
MAX_ROUNDS = 6
MAX_STEPS = 100
LEAST_POINTS = 4


@dataclass
class _Views:
    """Points ``(B, N, 3)`` about their middle and in units of their spread, with their pixels."""

    camera: Camera
    points: Tensor
    pixels: Tensor

    def misses(self, motion: Motion) -> tuple[Tensor, Tensor]:
        """Squared pixel errors ``(B, N)``, which are zero for a point with no pixel, and which have one."""
        pixels, seen = self.camera.project(motion(self.points))
        return torch.where(seen[..., None], pixels - self.pixels, 0.0).square().sum(-1), seen

    def cost(self, motion: Motion, used: Tensor) -> Tensor:
        squares, seen = self.misses(motion)
        return torch.where(used, torch.where(seen, squares, math.inf), 0.0).sum(1)

    def normal_equations(self, motion: Motion, used: Tensor) -> tuple[Tensor, Tensor]:
        """For a turn about the points' middle and a shift. Differences serve any camera, in any mode of autograd."""
        moved = motion(self.points)
        step = moved.norm(dim=-1, keepdim=True)[..., None] * torch.finfo(moved.dtype).eps ** (1 / 3)
        axes = torch.eye(3).to(moved)
        pixels, seen = self.camera.project(moved[:, :, None] + step * torch.cat([axes, -axes, axes[:1] * 0]))
        weight = (used & seen.all(-1))[..., None, None]
        by_point = torch.where(weight, (pixels[:, :, :3] - pixels[:, :, 3:6]) / (2 * step), 0.0).mT
        by_turn = torch.linalg.cross((moved - motion.translation[:, None])[:, :, None], by_point)
        jacobian = torch.cat([by_turn, by_point], -1).flatten(1, 2)
        return jacobian.mT @ jacobian, jacobian.mT @ (pixels[:, :, 6] - self.pixels).flatten(1)[..., None]

    def refined(self, motion: Motion, used: Tensor) -> tuple[Motion, Tensor]:
        """The nearest least squares in pixels, and its cost."""
        used = used & self.misses(motion)[1]
        cost, precision = self.cost(motion, used), torch.finfo(self.points.dtype).eps
        damping = torch.full_like(cost, 1e-6)
        for _ in range(MAX_STEPS):
            matrix, gradient = self.normal_equations(motion, used)
            damped = matrix + torch.diag_embed(matrix.diagonal(dim1=1, dim2=2) * damping[:, None])
            step = -torch.linalg.solve_ex(damped, gradient)[0][..., 0]
            tried = _stepped(motion, step)
            tried_cost = self.cost(tried, used)
            better, promised = tried_cost < cost, -(step * gradient[..., 0]).sum(-1)
            motion, cost = tried.where(better, motion), torch.where(better, tried_cost, cost)
            damping = torch.where(better, damping / 10, damping * 30)
            if not (promised > 100 * precision * (cost + 1e3 * precision)).any():
                break
        return motion, cost

    def inliers(self, motion: Motion, used: Tensor, usable: Tensor, threshold: float | None) -> tuple[Tensor, Tensor]:
        """The points within the threshold, or within the noise of the ``used`` ones, and that limit's square."""
        squares, seen = self.misses(motion)
        if threshold is None:
            count = used.sum(1)
            median = torch.where(used, squares, math.nan).nanmedian(1).values
            # A pose takes up three points' worth of the errors, and a few points say little about the noise.
            spare = (count - 3).clamp(min=1).to(squares)
            variance = median / math.log(4) * count / spare * (1 + 10 / spare)
            limit2 = (DEVIATIONS**2 * variance).clamp(min=LEAST_OUTLIER**2)
        else:
            limit2 = torch.full_like(squares[:, 0], threshold**2)
        return usable & seen & (squares <= limit2[:, None]), limit2


def _stepped(motion: Motion, step: Tensor) -> Motion:
    return Motion(rotations.to_matrix(step[:, :3]) @ motion.rotation, motion.translation + step[:, 3:])


def _mirror_image(points: Tensor, motion: Motion, used: Tensor) -> Motion:
    """Flat points look much the same when they lean the other way about the line of sight."""
    middle = (points * used[..., None]).sum(1, keepdim=True) / used.sum(1).clamp(min=1)[:, None, None]
    around = (points - middle) * used[..., None]
    normal = torch.linalg.eigh((around.mT @ around).cpu().nan_to_num(0.0, 0.0, 0.0))[1][:, None, :, 0].to(points)
    place, identity = motion(middle), torch.eye(3).to(points)
    sight = place / place.norm(dim=-1, keepdim=True)
    rotation = (identity - 2 * sight.mT @ sight) @ motion.rotation @ (identity - 2 * normal.mT @ normal)
    return Motion(rotation, (place - middle @ rotation.mT)[:, 0])


def _determined(matrix: Tensor) -> Tensor:
    """Whether normal equations ``(B, 6, 6)`` fix every freedom, as points along a line do not."""
    scale = matrix.diagonal(dim1=1, dim2=2).unflatten(1, (2, 3)).amax(-1).repeat_interleave(3, 1).rsqrt()
    balanced = (matrix * scale[:, None] * scale[:, :, None]).nan_to_num(0.0, 0.0, 0.0)
    least = 1e-12 if matrix.dtype == torch.float64 else 1e-6
    return torch.linalg.cholesky_ex(balanced - least * torch.eye(6).to(matrix))[1] == 0


@torch.no_grad()
def _optimum(views: _Views, usable: Tensor, robust: bool, threshold: float | None) -> tuple[Motion, Tensor, Tensor]:
    """The motion, the points that it rests on, and whether it can be trusted."""
    rays, has_ray = views.camera.unproject(views.pixels)
    usable = usable & has_ray
    votes = consensus(views.points, rays, usable)
    best = votes.chance.argmin(1)
    motion, used = votes.proposals.at(best), usable
    if robust:
        used = usable & (squared_angles(motion(views.points), rays) <= 1.001 * votes.reach2.gather(1, best[:, None]))
    for _ in range(MAX_ROUNDS):
        motion, cost = views.refined(motion, used)
        again = views.inliers(motion, used, usable, threshold)[0] if robust else used
        if torch.equal(again, used):
            break
        used = again
    else:
        motion, cost = views.refined(motion, used)
    rival = views.refined(_mirror_image(views.points, motion, used), used)[0]
    motion = rival.where(views.cost(rival, used) < cost, motion)
    used = used & views.misses(motion)[1]
    valid = (used.sum(1) >= LEAST_POINTS) & _determined(views.normal_equations(motion, used)[0])
    return motion, used, valid & (votes.chance.amin(1) < math.log(BY_CHANCE))


def _with_gradients(views: _Views, motion: Motion, used: Tensor, valid: Tensor) -> Motion:
    """A Newton step of no length, with the full Hessian, has the derivatives of the optimum."""
    step = torch.zeros(len(used), 6).to(views.points).requires_grad_()
    cost = torch.where(used & valid[:, None], views.misses(_stepped(motion, step))[0], 0.0).sum()
    (gradient,) = torch.autograd.grad(cost, step, create_graph=True)
    rows = [torch.autograd.grad(part.sum(), step, retain_graph=True)[0] for part in gradient.unbind(1)]
    hessian = torch.where(valid[:, None, None], torch.stack(rows, 1), torch.eye(6).to(step))
    return _stepped(motion, -torch.linalg.solve_ex(hessian, gradient - gradient.detach())[0])


def _batched(camera: Camera, points: Tensor, pixels: Tensor, seen: Any) -> tuple[Tensor, Tensor, Tensor]:
    shaped = all(each.ndim in (2, 3) for each in (points, pixels)) and (points.shape[-1], pixels.shape[-1]) == (3, 2)
    counts = {*camera.batch_shape, *points.shape[:-2], *pixels.shape[:-2]} - {1}
    if not shaped or points.shape[-2] != pixels.shape[-2] or len(counts) > 1:
        raise CalibrationError(
            "solve_pose takes points (N, 3) or (B, N, 3), pixels (N, 2) or (B, N, 2), and one camera or B. "
            f"Got {tuple(points.shape)}, {tuple(pixels.shape)} and a batch of {camera.batch_shape or 1}."
        )
    shape = counts.pop() if counts else 1, points.shape[-2]
    if shape[1] < LEAST_POINTS:
        raise CalibrationError(f"A pose needs at least {LEAST_POINTS} points, not {shape[1]}.")
    points, pixels = points.expand(*shape, 3), pixels.expand(*shape, 2)
    usable = points.isfinite().all(-1) & pixels.isfinite().all(-1)
    if seen is not None:
        seen = torch.as_tensor(seen, device=usable.device)
        if seen.shape not in (shape, shape[1:], (1, shape[1])):
            raise CalibrationError(f"seen must have the shape {shape}, not {tuple(seen.shape)}.")
        usable = usable & seen.bool()
    return torch.where(usable[..., None], points, 0.0), torch.where(usable[..., None], pixels, 0.0), usable


def solve_pose(
    camera: Camera,
    points: Any,
    pixels: Any,
    seen: Any = None,
    *,
    robust: bool = True,
    threshold: float | None = None,
) -> tuple[Poses, Tensor]:
    """The poses that take points ``(B, N, 3)`` nearest to their pixels ``(B, N, 2)``, and which are valid ``(B,)``.

    Any lens will do, and no guess is needed. Either argument may be one for all, and so may the camera. Gradients
    reach all three: they are those of the optimum, and outliers get none. A pose is invalid, and the identity, if
    under four points agree on it, if they lie along a line, or if they agree no better than by chance.

    Args:
        seen: ``(B, N)``: which points count. One that is NaN or has no ray never does.
        robust: Leave out outliers.
        threshold: The error in pixels beyond which a point is one. By default it follows the noise.
    """
    points, pixels = (as_tensor(each, camera.focal.dtype, camera.focal.device) for each in (points, pixels))
    threshold = None if threshold is None else positive_number("threshold", threshold)
    if not modes.readable(pixels):
        raise CalibrationError("solve_pose looks at its values, so it cannot be traced, exported or transformed.")
    dtype = modes.working_dtype(points, pixels, camera.focal)
    precise = torch.float32 if pixels.device.type == "mps" else torch.float64
    points, pixels, usable = _batched(camera, points.to(precise), pixels.to(precise), seen)
    with modes.full_precision(pixels):
        present = torch.where(usable[..., None], points.detach(), math.nan)
        middle = present.nanmedian(1, keepdim=True).values.nan_to_num()
        unit = (present - middle).norm(dim=-1).nanmedian(1).values.nan_to_num()[:, None, None]
        unit = torch.where(unit > 0, unit, 1.0)
        views = _Views(camera, (points - middle) / unit, pixels)
        motion, used, valid = _optimum(views, usable, robust, threshold)
        still = Motion(torch.eye(3).to(points).expand_as(motion.rotation), torch.zeros_like(motion.translation))
        motion = motion.where(valid, still)
        if modes.differentiating(points, pixels, camera.focal, camera):
            motion = _with_gradients(views, motion, used, valid)
        translation = motion.translation * unit[:, 0] - (motion.rotation * middle).sum(-1)
        parts = (torch.where(valid[:, None], each, 0.0) for each in (rotations.to_vector(motion.rotation), translation))
    return Poses(*(part.to(dtype) for part in parts)).requires_grad_(False), valid
