"""The principal branch of a 2-D map: the region around the origin in which the map is one-to-one.

A *fold* is a curve on which the Jacobian's determinant changes sign. A point is on the branch if no fold or pole
lies between it and the origin. A positive determinant at the point alone does not show that, because a polynomial
can fold twice. Coordinates are ``(B, N)`` tensors and coefficients ``(P, B, 1)``; B may be 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.numerics import modes, portable
from torchlens.numerics.polynomials import accumulator

# Radii are sampled at scale * tan(t), for evenly spaced t. A defect at a single sample, such as a pole
# that a zero cancels, does not end the branch.
SAMPLES = 256
# The limit is put this many samples inside the folded zone at most, so that it also serves the
# neighbouring directions. The sign of the Jacobian then finds the exact edge.
LIMIT_DEPTH = 8
TABLE_SIZE = 2048
# A large batch of lenses is scanned this many points at a time.
SCAN_POINTS = 262_144
# The farthest image point can lie between samples and between directions.
REACH_MARGIN = 1.05


class Linear(NamedTuple):
    """A map's value and Jacobian; ``xy`` is the derivative of its x with respect to y."""

    x: Tensor
    y: Tensor
    xx: Tensor
    xy: Tensor
    yx: Tensor
    yy: Tensor

    def determinant(self) -> Tensor:
        return accumulator()(self.xx * self.yy, self.xy, self.yx, value=-1)

    def orientation(self, determinant: Tensor) -> Tensor:
        """Return a value that is positive where the map neither mirrors nor rotates by over 90 degrees."""
        return torch.minimum(determinant, self.xx + self.yy)

    def multiply(self, dx: Tensor, dy: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian times (dx, dy)."""
        return torch.addcmul(self.xx * dx, self.xy, dy), torch.addcmul(self.yx * dx, self.yy, dy)

    def after(self, first: "Linear") -> "Linear":
        """The chain rule, for a map that was linearized at the value of ``first``."""
        (xx, yx), (xy, yy) = self.multiply(first.xx, first.yx), self.multiply(first.xy, first.yy)
        return Linear(self.x, self.y, xx, xy, yx, yy)

    def solve(self, ex: Tensor, ey: Tensor, determinant: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse Jacobian times (ex, ey)."""
        return (
            torch.addcmul(self.yy * ex, self.xy, ey, value=-1) / determinant,
            torch.addcmul(self.xx * ey, self.yx, ex, value=-1) / determinant,
        )


PlaneMap = Callable[[Tensor, Tensor, Tensor], Linear]


class Branch(NamedTuple):
    """The extent of the principal branch, sampled along rays from the origin."""

    limit2: Tensor  # (B, directions): a squared radius just past the first fold
    nearest2: Tensor  # (B, 1): the least of these
    reach2: Tensor  # (B, 1): no image of the branch has a larger squared radius
    radii: Tensor  # (SAMPLES,)
    profile: Tensor  # (lenses, SAMPLES): the mean radius of each circle's image, inf once folded
    scale: float
    tables: dict[str, Any]  # what is worked out from the scan, once it has been needed
    lenses: Tensor | None = None  # (B, 1): each row's place in the profile and the table, if rows share them

    def rows(self, index: Tensor) -> "Branch":
        """The branch of each of these rows, which may repeat."""
        lenses = index[:, None] if self.lenses is None else self.lenses[index]
        limit2, nearest2, reach2 = (each.index_select(0, index) for each in (self.limit2, self.nearest2, self.reach2))
        return self._replace(limit2=limit2, nearest2=nearest2, reach2=reach2, lenses=lenses)

    def contains(
        self,
        plane_map: PlaneMap,
        k: Tensor,
        x: Tensor,
        y: Tensor,
        linear: Linear,
        determinant: Tensor,
        looping: bool = False,
    ) -> Tensor:
        """Return whether each point is on the branch, given the map's value and Jacobian there.

        Where the two nearest sampled directions disagree, the point's own ray is sampled. That needs data-dependent
        shapes, so under ``torch.compile`` or ``torch.func`` the nearer direction decides. An exported loop cannot have
        such shapes either: there such a point is accepted, and the caller checks the final iterate.
        """
        radius2 = torch.addcmul(x * x, y, y)
        orientation = linear.orientation(determinant)
        directions = self.limit2.shape[1]
        room = self.nearest2 - radius2
        # Usually every point is within the nearest limit, and its direction does not matter.
        if directions == 1 or (modes.readable(x) and (x.numel() == 0 or room.amin() > 0)):
            return torch.minimum(orientation, room) > 0
        limits = self.limit2.expand(x.shape[0], -1)
        before, after, nearer = within_neighbours(lambda index: limits.gather(1, index), directions, x, y, radius2)
        inside = (orientation > 0) & ((nearer & before) | (~nearer & after))
        if modes.readable(x):
            undecided = ((orientation > 0) & (before != after)).nonzero()
            parts = undecided.split(SCAN_POINTS // SAMPLES) if len(undecided) else ()
        elif modes.exporting() and looping:
            return (orientation > 0) & (before | after)
        elif modes.exporting():
            parts = (((orientation > 0) & (before != after)).nonzero(),)
        else:
            return inside
        for index in parts:
            rows, columns = index[:, 0], index[:, 1]
            own = k[:, rows] if k.shape[1] > 1 else k
            walked = _walk(plane_map, own, x[rows, columns][:, None], y[rows, columns][:, None], self.radii)
            inside = inside.index_put((rows, columns), walked)
        return inside

    def shrink_table(self) -> Tensor:
        """Return undistorted over distorted radius, ``(lenses, TABLE_SIZE + 1)``, for ``look_up``."""
        share = torch.arange(TABLE_SIZE + 1, dtype=self.radii.dtype, device=self.radii.device)
        share = (share + 0.5) / (TABLE_SIZE + 1)
        wanted = self.scale * (share / (1 - share)).sqrt() + torch.zeros_like(self.profile[:, :1])
        radii = torch.nn.functional.pad(self.radii, (1, 0))
        profile = torch.nn.functional.pad(self.profile, (1, 0))
        above = portable.searchsorted(profile, wanted).clamp(1, SAMPLES)
        low, high = profile.gather(1, above - 1), profile.gather(1, above)
        fraction = ((wanted - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
        return torch.lerp(radii[above - 1], radii[above], fraction) / wanted

    def look_up(self, radius2: Tensor, normalizer: Tensor) -> Tensor:
        """Return the table's entries for distorted points. ``normalizer`` is ``radius2 + scale^2``."""
        if "shrink" not in self.tables:
            self.tables["shrink"] = self.shrink_table()
        table = self.tables["shrink"]
        index = (radius2 / normalizer).nan_to_num_(0.0).mul_(TABLE_SIZE + 0.999)
        if modes.readable(index) and len(table) == 1:
            return table[0].index_select(0, index.int().flatten()).view(index.shape)
        if self.lenses is not None:
            return table.take(index.long() + self.lenses * (TABLE_SIZE + 1))
        return table.expand(index.shape[0], -1).gather(1, index.long())


def keeps_orientation(linear: Linear) -> Tensor:
    return linear.orientation(linear.determinant()) > 0


def sample_radius(steps: Tensor, scale: float) -> Tensor:
    return scale * portable.tan((steps + 0.5) * (math.pi / 2 / SAMPLES))


def sample_number(radius: Tensor, scale: float) -> Tensor:
    return (radius / scale).atan() * (SAMPLES * 2 / math.pi) - 0.5


def keeps_orientation_on_ray(plane_map: PlaneMap, k: Tensor, x: Tensor, y: Tensor, radii: Tensor) -> Tensor:
    """Return whether the map keeps its orientation at these radii on each point's ray, up to the point itself."""
    share = (radii / torch.addcmul(x * x, y, y).sqrt()).clamp(max=1)
    return keeps_orientation(plane_map(x * share, y * share, k))


def _walk(plane_map: PlaneMap, k: Tensor, x: Tensor, y: Tensor, radii: Tensor) -> Tensor:
    good = keeps_orientation_on_ray(plane_map, k, x, y, radii)
    return (good[:, 1:] | good[:, :-1]).all(1)


def contains_without_scan(
    plane_map: PlaneMap,
    k: Tensor,
    x: Tensor,
    y: Tensor,
    linear: Linear,
    circles: Callable[[Tensor], tuple[Tensor, Tensor]],
    scale: float,
    most_samples: int,
) -> Tensor | None:
    """Return which points of a batch are on the branch, or None if that would take more than ``most_samples``.

    ``circles(radii)`` says which circles ``(B, SAMPLES)`` surely keep the orientation, and which are surely folded.
    Only the rays of the points between the two kinds are sampled, and only there.
    """
    steps = torch.arange(SAMPLES, dtype=x.dtype, device=x.device)
    is_clear, is_folded = circles(sample_radius(steps, scale))
    first = torch.where(is_clear, SAMPLES, steps).amin(1, keepdim=True)
    last = torch.where(is_folded[:, 1:] & is_folded[:, :-1], steps[:-1], SAMPLES).amin(1, keepdim=True)
    number = sample_number(torch.addcmul(x * x, y, y).sqrt_(), scale)
    inside = torch.minimum(linear.orientation(linear.determinant()), last - number) > 0
    rows, columns = (inside & (number > first + 1)).nonzero(as_tuple=True)
    if len(rows):
        count = int((number[rows, columns] - first[rows, 0]).max()) + 2
        if count * len(rows) > most_samples:
            return None
        radii = sample_radius((first[rows] + steps[:count]).clamp_(max=SAMPLES - 1), scale)
        inside[rows, columns] = _walk(plane_map, k[:, rows], x[rows, columns, None], y[rows, columns, None], radii)
    return inside


def within_neighbours(
    limit2: Callable[[Tensor], Tensor], directions: int, x: Tensor, y: Tensor, radius2: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return whether points are within the limit of the direction before, of that after, and nearer to the former."""
    sector = portable.atan2(y, x).nan_to_num() * (directions / math.tau) + directions
    before, after = (radius2 < limit2((sector.long() + n) % directions) for n in range(2))
    return before, after, sector - sector.floor() < 0.5


class Extent(NamedTuple):
    """The results of a scan. The last two dimensions are the directions and the samples."""

    limit2: Tensor
    nearest2: Tensor
    reach2: Tensor
    size: Tensor  # the radius of each sample's image, inf once folded


def extent(
    steps: Tensor, linear: Linear, good: Tensor, next_good: Tensor, scale: float, least: Callable[[Tensor, int], Tensor]
) -> Extent:
    """Find the folds among samples. ``least(values, dim)`` is the minimum along a dimension, which it keeps."""
    first = least(torch.where(good | next_good, SAMPLES, steps), -1)
    again = least(torch.where(good & (steps > first), steps, SAMPLES), -1)
    edge = torch.minimum((first + again) / 2, first + LIMIT_DEPTH)
    limit2 = torch.where(first < SAMPLES, sample_radius(edge - 0.5, scale).square(), math.inf)

    size = torch.addcmul(linear.x * linear.x, linear.y, linear.y).sqrt().nan_to_num(math.inf, math.inf)
    inside = steps < first
    # Towards a pole the image grows without bound; towards a fold it has stopped growing.
    has_slowed = least(torch.where((steps == first - 1) & (linear.determinant() < 0.5), steps, SAMPLES), -1) < SAMPLES
    farthest = -least(torch.where(inside, -size, 0.0), -1)
    reach = torch.where((first < SAMPLES) & (first > 8) & has_slowed, farthest * REACH_MARGIN, math.inf)
    return Extent(limit2, least(limit2, -2), least(-reach, -2).square(), torch.where(inside, size, math.inf))


def scan(plane_map: PlaneMap, k: Tensor, directions: int, scale: float) -> Branch:
    """Find the branch by sampling outwards in evenly spaced directions. ``scale`` is a typical radius of interest."""
    batch = k.shape[1]
    most = SCAN_POINTS // (directions * SAMPLES)
    if modes.readable(k) and batch > most:
        parts = [scan(plane_map, part, directions, scale) for part in k.split(most, 1)]
        tensors = zip(*((part.limit2, part.nearest2, part.reach2, part.profile) for part in parts))
        limit2, nearest2, reach2, profile = map(torch.cat, tensors)
        return Branch(limit2, nearest2, reach2, parts[0].radii, profile, scale, {})
    steps = torch.arange(SAMPLES, dtype=k.dtype, device=k.device)
    radii = sample_radius(steps, scale)
    angles = torch.arange(directions, dtype=k.dtype, device=k.device)[:, None] * (math.tau / directions)
    x, y = ((radii * unit).reshape(1, -1).expand(batch, -1) for unit in (angles.cos(), angles.sin()))
    linear = Linear(*[each.expand_as(x).reshape(batch, directions, SAMPLES) for each in plane_map(x, y, k)])
    good = keeps_orientation(linear)
    next_good = torch.cat([good[..., 1:], good[..., -1:]], -1)
    found = extent(steps, linear, good, next_good, scale, lambda values, dim: values.amin(dim, keepdim=True))

    mean = found.size.mean(1)
    before = torch.cat([mean[:, :1], mean[:, :-1]], 1)
    after = torch.cat([mean[:, 1:], mean[:, -1:]], 1)
    profile = portable.running_maximum(mean.clamp(torch.minimum(before, after), torch.maximum(before, after)))
    return Branch(found.limit2[..., 0], found.nearest2[..., 0], found.reach2[..., 0], radii, profile, scale, {})
