"""Inverting a 2-D map on its principal branch by Newton's method, with implicit derivatives."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlens.numerics import modes
from torchlens.numerics.branch import Branch, PlaneMap
from torchlens.numerics.maps import masked
from torchlens.numerics.points import CPU_CHUNK, everywhere

Solution = tuple[Tensor, Tensor, Tensor]
Start = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

MAX_ITERATIONS = 80
# A search whose step has been cut to this share of Newton's has stalled at a fold.
STALLED = 2.0**-14
# Plain steps go on while more than this share of the points has not converged.
MAX_UNCONVERGED_SHARE = 0.1
MAX_PLAIN_STEPS = 5
MAX_UNGUARDED_STEPS = 10
# For many points, a grid of solutions with this many nodes a side saves one Newton step.
GRID_NODES = 257


def _tolerance2(dtype: torch.dtype) -> float:
    """Newton squares the error, so a step under a third of sqrt(eps) lands within rounding."""
    return 0.1 * torch.finfo(dtype).eps


class Inverter:
    """Solves ``plane_map(x, y, k) = (u, v)`` for values only; see ``attach_derivatives``.

    ``start`` is a closed-form solution, if there is one. It is still checked by one Newton step.
    """

    def __init__(self, plane_map: PlaneMap, k: Tensor, branch: Branch, start: Start | None = None) -> None:
        self.plane_map, self.k, self.branch, self.start = plane_map, k, branch, start

    def __call__(self, u: Tensor, v: Tensor) -> Solution:
        """x, y and whether each is a solution on the branch. Failures are (0, 0)."""
        radius2 = torch.addcmul(u * u, v, v)
        normalizer = radius2 + self.branch.scale**2
        unchecked = 1 if u.dtype == torch.float32 else 2
        if self.start is not None:
            (x, y), unchecked = self.start(u, v), 0
        elif modes.readable_on_cpu(u) and len(u) == 1 and u.numel() >= CPU_CHUNK:
            (x, y), unchecked = self._interpolated(u, v, normalizer), unchecked - 1
        else:
            shrink = self.branch.look_up(radius2, normalizer)
            x, y = u * shrink, v * shrink
        if not modes.readable(u):
            return _search(self.plane_map, self.k, self.branch, u, v, x, y)

        best_x, best_y, valid = self._plain_steps(u, v, x, y, normalizer, unchecked)
        if valid is None:
            return best_x, best_y, everywhere(u)
        best_x, best_y = torch.where(valid, best_x, 0.0), torch.where(valid, best_y, 0.0)
        left = (~valid & (radius2 < self.branch.reach2)).nonzero(as_tuple=True)
        if len(left[0]):
            k = self.k
            branch = self.branch
            shape = (1, -1)
            if k.shape[1] > 1:
                k = k[:, left[0]]
                branch = branch.rows(left[0])
                shape = (-1, 1)
            found = _search(self.plane_map, k, branch, *(t[left].view(shape) for t in (u, v, x, y)))
            best_x[left], best_y[left], valid[left] = (t.flatten() for t in found)
        return best_x, best_y, valid

    def _interpolated(self, u: Tensor, v: Tensor, normalizer: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate in a grid over the whole plane, which division by the root of ``normalizer`` makes a disc."""
        if "grid" not in self.branch.tables:
            side = torch.linspace(-1, 1, GRID_NODES, dtype=u.dtype, device=u.device)
            disc = torch.stack(torch.meshgrid(side, side, indexing="xy")).view(2, 1, -1)
            length = self.branch.scale * (1 - disc.square().sum(0)).rsqrt()
            wanted_u, wanted_v = disc * length
            radius2 = wanted_u.square() + wanted_v.square()
            shrink = self.branch.look_up(radius2, length.square())
            x, y, _ = self._plain_steps(wanted_u, wanted_v, wanted_u * shrink, wanted_v * shrink, length.square(), 1)
            self.branch.tables["grid"] = (torch.cat([x, y]) / length).view(1, 2, GRID_NODES, GRID_NODES)
        length = normalizer.sqrt()
        # grid_sample gives each image of a batch to one thread.
        parts = math.gcd(u.numel(), 8)
        places = u.new_empty(*u.shape, 2)
        torch.div(u, length, out=places[..., 0])
        torch.div(v, length, out=places[..., 1])
        places = places.view(parts, 1, -1, 2)
        x, y = grid_sample(self.branch.tables["grid"].expand(parts, -1, -1, -1), places, align_corners=True).unbind(1)
        return (x * length.view_as(x)).view_as(u), length.view_as(y).mul_(y).view_as(u)

    def _plain_steps(
        self, u: Tensor, v: Tensor, x: Tensor, y: Tensor, normalizer: Tensor, unchecked: int
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The fast path: take full Newton steps from a good start. The mask is None if all points converge."""
        limit2 = self.branch.nearest2
        for step in range(MAX_PLAIN_STEPS):
            linear = self.plane_map(x, y, self.k)
            determinant = linear.determinant()
            ex, ey = u - linear.x, v - linear.y
            dx = (linear.yy * ex).addcmul_(linear.xy, ey, value=-1)
            dy = (linear.xx * ey).addcmul_(linear.yx, ex, value=-1)
            if step < unchecked:
                x, y = torch.addcdiv(x, dx, determinant, out=dx), torch.addcdiv(y, dy, determinant, out=dy)
                continue
            # Comparisons are slow, so all the conditions share one margin, which NaN fails too.
            margin = normalizer * _tolerance2(u.dtype)
            for term in (ex, ey, dx.div_(determinant), dy.div_(determinant)):
                margin.addcmul_(term, term, value=-1)
            x, y = dx.add_(x), dy.add_(y)
            room = torch.addcmul(limit2, x, x, value=-1, out=ex).addcmul_(y, y, value=-1)
            for other in (room, determinant, torch.add(linear.xx, linear.yy, out=ey)):
                torch.minimum(margin, other, out=margin)
            if margin.numel() == 0 or margin.amin() > 0:
                return x, y, None
            valid = margin > 0
            if self.start is not None or valid.count_nonzero() >= (1 - MAX_UNCONVERGED_SHARE) * valid.numel():
                break
        return x, y, valid


def unguarded_inverse(plane_map: PlaneMap, k: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """Take full Newton steps from (u, v). Return solutions on any branch, and NaN where they do not converge."""
    x, y = u, v
    allowed = torch.addcmul(u * u, v, v).add_(1).mul_(_tolerance2(u.dtype))
    for step in range(MAX_UNGUARDED_STEPS):
        linear = plane_map(x, y, k)
        ex, ey = u - linear.x, v - linear.y
        dx, dy = linear.solve(ex, ey, linear.determinant())
        x, y = x + dx, y + dy
        if step > 1:
            room = allowed.addcmul(dx, dx, value=-1)
            for term in (dy, ex, ey):
                room.addcmul_(term, term, value=-1)
            if room.numel() == 0 or room.amin() > 0:
                return x, y
    return x.masked_fill_(~(room > 0), math.nan), y


def _search(plane_map: PlaneMap, k: Tensor, branch: Branch, u: Tensor, v: Tensor, x0: Tensor, y0: Tensor) -> Solution:
    """Safeguarded Newton: from the origin, take only steps that stay on the branch and get closer.

    The first step tried leads to (x0, y0). No tensor changes shape, so this can be traced.
    """
    radius2 = torch.addcmul(u * u, v, v)
    normalizer = radius2 + branch.scale**2
    tolerance2 = _tolerance2(u.dtype)

    def advance(count: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        x, y, dx, dy, error, share, done = state.unbind(0)
        tx, ty = torch.addcmul(x, share, dx), torch.addcmul(y, share, dy)
        linear = plane_map(tx, ty, k)
        determinant = linear.determinant()
        ex, ey = u - linear.x, v - linear.y
        nx, ny = linear.solve(ex, ey, determinant)
        new_error = ex * ex + ey * ey
        allowed = branch.contains(plane_map, k, tx, ty, linear, determinant, looping=True) & (share > STALLED)
        size = tolerance2 * (normalizer + tx * tx + ty * ty)
        converged = allowed & (new_error + nx * nx + ny * ny < size)
        # Near a fold Newton's step is far too long; no step needs to outgrow the radius.
        length = ((normalizer + tx * tx + ty * ty) / (nx * nx + ny * ny)).sqrt().clamp(max=1.0)
        zero = torch.zeros_like(x)
        one = torch.ones_like(x)
        finished = torch.stack([tx + nx, ty + ny, zero, zero, zero, zero, one])
        moved = torch.stack([tx, ty, nx * length, ny * length, new_error, (share * 4).clamp(max=1.0), zero])
        refused = torch.stack([x, y, dx, dy, error, share / 4, done])
        onward = torch.where(allowed & (new_error < error), moved, refused)
        return count + 1, torch.where(converged, finished, onward)

    def unfinished(count: Tensor, state: Tensor) -> Tensor:
        return (state[5] > STALLED).any() & (count < MAX_ITERATIONS)

    zero = torch.zeros_like(x0)
    is_finite = (x0 + y0).isfinite()
    first = [torch.where(is_finite, x0, u), torch.where(is_finite, y0, v)]
    state = torch.stack([zero, zero, *first, zero + math.inf, (radius2 < branch.reach2) + zero, zero])
    count = torch.zeros((), dtype=torch.int32, device=u.device)
    if modes.tracer() is not None:
        count, state = modes.tracer().loop(MAX_ITERATIONS, unfinished, advance, (count, state))
    elif torch.compiler.is_compiling():
        u, v = u.clone(), v.clone()  # The loop's inputs may not be views of one tensor.
        count, state = torch.while_loop(unfinished, advance, (count, state))
    elif torch.jit.is_tracing():  # A trace has no loops, and must serve other points than its example's.
        for _ in range(MAX_ITERATIONS):
            count, state = advance(count, state)
    else:
        while True:
            count, state = advance(count, state)
            # Under vmap this looks at the whole batch, which changes only when the loop ends.
            going = modes.unwrapped(unfinished(count, state))
            if modes.has_no_values(going) or not going.any():
                break
    valid = state[6] > 0
    if modes.exporting():
        linear = plane_map(state[0], state[1], k)
        valid = valid & branch.contains(plane_map, k, state[0], state[1], linear, linear.determinant())
    return torch.where(valid, state[0], 0.0), torch.where(valid, state[1], 0.0), valid


def attach_derivatives(
    plane_map: PlaneMap,
    value: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
    k: Tensor,
    u: Tensor,
    v: Tensor,
    solution: Solution,
) -> Solution:
    """Give a solution the derivatives that the implicit function theorem prescribes.

    A Newton step with a frozen Jacobian, taken at the solution, moves nothing but makes one more
    order of derivatives exact. Two steps give first and second derivatives, in every mode of
    differentiation, and the graph does not depend on how the solution was found.
    """
    x, y, valid = (t.detach() for t in solution)
    with torch.no_grad():
        linear = plane_map(x, y, k.detach())
        scale = masked(valid, (1 / linear.determinant(),))[0]
        xx, xy, yx, yy = ((t * scale).detach() for t in (-linear.yy, linear.xy, linear.yx, -linear.xx))
    u, v = masked(valid, (u, v))
    for _ in range(2):
        fx, fy = value(x, y, k)
        ex, ey = fx - u, fy - v
        x = torch.addcmul(torch.addcmul(x, xx, ex), xy, ey)
        y = torch.addcmul(torch.addcmul(y, yx, ex), yy, ey)
    return x, y, valid
