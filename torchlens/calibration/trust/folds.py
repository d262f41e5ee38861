"""Finding where a fitted lens folds or has a pole, and a penalty that keeps it from doing so."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.geometry.camera import Camera
from torchlens.solver import Problem, State

DIRECTIONS, STEPS = 16, 96
# Near a zero of its denominator, a lens can fold within a hair's breadth. So such a lens is probed
# this many times more finely, and a denominator this close to zero already counts as a pole.
FINER, NEAR_POLE = 6, 0.05
# The least slope that a constrained lens keeps, within the data and beyond it. The second is larger
# so that the lens reaches the image's corners in a reasonable angle.
FLOOR_IN_DATA, FLOOR_BEYOND = 0.05, 0.2
# Further off the axis than this, and than every point, a pixel is taken to be in a fisheye's dark corner.
LIT = math.radians(90)
# A lens curls if, beyond the points, it leaves the course that it has among them by this share of the diagonal.
CURL = 0.01
_TURNS = np.arange(DIRECTIONS) * (math.tau / DIRECTIONS)


class Folds(NamedTuple):
    in_data: bool
    in_image: bool
    data_angles: np.ndarray  # (DIRECTIONS,): how far off the axis the data goes
    image_angles: np.ndarray  # (DIRECTIONS,): where the lens leaves the image, or folds before that
    in_lit_image: bool
    angles: np.ndarray  # (steps,)
    radii: np.ndarray  # (DIRECTIONS, steps): pixels from the principal point

    def curls(self, image_size: tuple[int, int]) -> bool:
        """Whether the lens strays within the image from the smooth course that it has among the points."""
        t, reach = 2 * np.tan(self.angles / 2), self.data_angles.max()
        inner, terms = self.angles <= reach, t[:, None] ** np.array([1, 3, 5])
        shown = (self.angles > reach) & (self.angles < self.image_angles.clip(max=max(LIT, reach))[:, None])
        if inner.sum() < 8 or not shown.any():
            return False
        course = terms @ np.linalg.lstsq(terms[inner], np.nan_to_num(self.radii.T[inner]), rcond=None)[0]
        return bool(np.abs(self.radii - course.T)[shown].max() > CURL * math.hypot(*image_size))


def _probe(problem: Problem, values: Tensor, angles: Tensor, turns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For shared ``values`` (B, P) and rays off the axis by ``angles``: the health and the distorted point.

    Health is 1 for an undistorted lens and crosses zero at a fold or a pole.
    """
    camera = problem.camera
    flattening, k = (
        problem.layout.take(values, *part.names).T[..., None] for part in (camera.projection, camera.distortion)
    )

    def radius(angle: Tensor) -> Tensor:
        sine = angle.sin()
        return sine * camera.projection.scale(sine * sine, angle.cos(), flattening)

    r = radius(angles[None]).expand(len(values), -1)
    x, y = r * turns.cos(), r * turns.sin()
    linear = camera.distortion.linearize(x, y, k)
    spread = ((linear.xx - linear.yy).square() + (linear.xy + linear.yx).square() + 1e-30).sqrt()
    # The smallest stretch in any direction. Far out on the plane, a healthy one is small too.
    health = (linear.xx + linear.yy - spread) * (0.5 + 0.5 * r * r)
    if (divisor := camera.distortion.denominator(x, y, k)) is not None:
        health = torch.minimum(health, divisor * (1 + r * r) - NEAR_POLE)
    if camera.projection.names:
        small = torch.full_like(r[:, :1], 1e-4)
        health = torch.minimum(health, (radius(angles[None] + 1e-4) - r) / radius(small))
    return health.nan_to_num(-1.0), linear.x, linear.y


def _steps(camera: Camera) -> int:
    return STEPS * FINER if camera.distortion.divides else STEPS


def _widest(camera: Camera) -> float:
    """The angle past which there is nothing to fold."""
    return math.radians(89.5 if camera.projection.kind == "perspective" else 175)


def find_folds(problem: Problem, state: State) -> Folds:
    """Probe the first trial's lens. All but the probing is a little bookkeeping, done in NumPy."""
    camera, values, views = problem.camera, state.shared[:1], problem.views
    x, y, z = views.placed(state)[0].unbind(1)
    sector = torch.atan2(y, x).mul_(DIRECTIONS / math.tau).add_(DIRECTIONS).long().flatten() % DIRECTIONS
    angle = (torch.atan2(torch.addcmul(x * x, y, y).sqrt_(), z) * views.weight[0].sign()).flatten()
    farthest = angle.new_zeros(DIRECTIONS).scatter_reduce_(0, sector, angle, "amax").cpu().numpy()
    data_angles = np.maximum(farthest, farthest[np.arange(DIRECTIONS) - 1])

    (fx, fy, cx, cy), (width, height) = (
        problem.layout.take(values[0], "fx", "fy", "cx", "cy").tolist(),
        camera.image_size,
    )
    border = _border((-0.5 - cx) / fx, (width - 0.5 - cx) / fx, (-0.5 - cy) / fy, (height - 0.5 - cy) / fy)
    end = min(_widest(camera), max(border.max() * (7.5 if camera.projection.names else 2.5), 1.1 * farthest.max()))
    steps = _steps(camera)
    # The data's own outermost angle is probed too: a fold just inside it would fall between steps.
    angles = np.empty((DIRECTIONS, steps + 1))
    angles[:, :-1], angles[:, -1] = np.arange(1, steps + 1) * (end / steps), data_angles
    probes = torch.from_numpy(np.stack([angles.ravel(), _TURNS.repeat(steps + 1)])).to(values.device)
    health, u, v = torch.cat(_probe(problem, values, probes[0], probes[1])).cpu().numpy().reshape(3, *angles.shape)
    folded = health <= 0
    with np.errstate(all="ignore"):
        outside = (u * u + v * v > border[:, None] ** 2) & ~folded
    first_fold, first_out = (np.where(hit, angles, np.inf).min(1) for hit in (folded, outside))
    in_data, in_image = bool((first_fold <= data_angles).any()), bool((first_fold < first_out).any())
    in_lit_image = bool((first_fold < np.minimum(first_out, LIT)).any())
    image_angles, radii = (
        np.minimum(first_fold, first_out).clip(max=end),
        np.hypot(u, v)[:, :-1] * math.sqrt(abs(fx * fy)),
    )
    return Folds(in_data, in_image, data_angles, image_angles, in_lit_image, angles[0, :-1], radii)


def _border(left: float, right: float, top: float, bottom: float) -> np.ndarray:
    """For each direction, how far the image reaches within half a sector of it."""
    around = _TURNS[:, None] + np.array([-0.5, 0, 0.5]) * (math.tau / DIRECTIONS)
    cos, sin = np.cos(around), np.sin(around) + 1e-12
    border = np.minimum(np.maximum(left / cos, right / cos), np.maximum(top / sin, bottom / sin)).max(1)
    for x in (left, right):
        for y in (top, bottom):
            border[round(math.atan2(y, x) * DIRECTIONS / math.tau) % DIRECTIONS] = math.hypot(x, y)
    return border


class FoldBarrier:
    """A penalty on every probe whose health is under the floor, out to the given angle in each direction."""

    def __init__(self, problem: Problem, reach: np.ndarray, data_angles: np.ndarray, weight: float) -> None:
        steps, reach = _steps(problem.camera) // 2, reach.clip(max=_widest(problem.camera))
        angles = (reach[:, None] * np.arange(1, steps + 1) / steps).ravel()
        floor = np.where(angles <= 1.03 * data_angles.max(), FLOOR_IN_DATA, FLOOR_BEYOND)
        self.probes = torch.from_numpy(np.stack([angles, _TURNS.repeat(steps), floor]))
        self.problem, self.weight = problem, weight

    def _shortfall(self, shared: Tensor, index: Tensor | slice) -> Tensor:
        angles, turns, floor = self.probes.to(shared.device)[:, index]
        short = (1 - _probe(self.problem, shared, angles, turns)[0].clamp(min=-10) / floor).clamp(min=0)
        # Rounding the hinge lets the solver feel the floor coming, instead of bouncing off it.
        return self.weight * short * short / (short + 1)

    def __call__(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        residual = self._shortfall(shared, slice(None))
        active = residual.any(0).nonzero()[:, 0]
        slope = shared.new_zeros(len(shared), len(active), shared.shape[1])
        if len(active) == 0:
            return residual[:, :0], slope
        # Few probes are ever active, so central differences, as one batch, are the cheapest slope.
        camera, layout = self.problem.camera, self.problem.layout
        names = (*camera.projection.names, *camera.distortion.names)
        steps = 1e-6 * (layout.take(shared.detach(), *names).abs() + 1e-2)
        nudges = layout.put(shared.new_zeros(*steps.shape, shared.shape[1]), names, steps.diag_embed())
        nudged = (shared.detach()[:, None] + torch.stack([nudges, -nudges])).flatten(0, 2)
        ahead, behind = self._shortfall(nudged, active).view(2, *steps.shape, -1)
        return residual[:, active], layout.put(slope, names, ((ahead - behind) / (2 * steps[..., None])).mT)
