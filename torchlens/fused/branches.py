"""A lens's principal branch inside a kernel: the scan that finds it, and the test of a point against the scan."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.fused.scalars import Scalar
from torchlens.fused.tracer import Tracer, Untraceable
from torchlens.numerics import branch
from torchlens.numerics.branch import LIMIT_DEPTH, SAMPLES, Linear, PlaneMap

# Newton's method starts at the distorted point itself, but no farther out than this many times the scan's scale.
_FARTHEST_START = 1.5


class Scan(NamedTuple):
    """What a formula asks to have scanned. Each lens gets a row of the nearest limit, the reach and all the limits."""

    plane_map: PlaneMap
    places: tuple[int, ...]  # of the lens's coefficients among the values
    directions: int
    scale: float

    @property
    def width(self) -> int:
        return 2 + self.directions


class BranchTracer(Tracer):
    """A tracer that notes which scans the formula needs, and gives it their results."""

    def __init__(self) -> None:
        super().__init__()
        self.values: list[Scalar] = []
        self.scans: list[Scan] = []

    def branch(self, plane_map: PlaneMap, k: Tensor, directions: int, scale: float) -> "TracedBranch":
        scan = Scan(plane_map, tuple(self.values.index(each) for each in self.scalars(k)), directions, scale)
        if scan not in self.scans:
            self.scans.append(scan)
        return TracedBranch(self, f"scan{self.scans.index(scan)} + value_row * {scan.width}", scan, k.dtype)


class TracedBranch:
    """What the formulas use of a ``Branch``. Work that few points need is skipped for blocks that have none."""

    def __init__(self, tracer: Tracer, row: str, scan: Scan, dtype: torch.dtype) -> None:
        self.tracer, self.row, self.directions, self.scale = tracer, row, scan.directions, scan.scale
        self.nearest2, self.reach2 = (tracer.expression(f"tl.load({row} + {n})", dtype) for n in range(2))

    def look_up(self, radius2: Tensor, normalizer: Tensor) -> Tensor:
        return (_FARTHEST_START * self.scale * radius2.rsqrt()).clamp(max=1)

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
        radius2 = torch.addcmul(x * x, y, y)
        is_kept, is_near = linear.orientation(determinant) > 0, radius2 < self.nearest2
        if self.directions == 1:
            return is_kept & is_near

        def limit2(direction: Tensor) -> Tensor:
            return self.tracer.expression(f"tl.load({self.row} + 2 + {{}})", x.dtype, direction)

        def settle(pending: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
            before, after, _ = branch.within_neighbours(limit2, self.directions, x, y, radius2)
            undecided = pending & (before != after)
            walked = self._walk(plane_map, k, x, y, undecided)
            return torch.zeros_like(pending), inside | walked | (pending & before & after)

        start = is_kept & ~is_near, is_kept & is_near
        return self.tracer.loop(1, lambda pending, _: pending, settle, start)[1]

    def _walk(self, plane_map: PlaneMap, k: Tensor, x: Tensor, y: Tensor, wanted: Tensor) -> Tensor:
        """Return the wanted points on whose own ray no two samples in a row are folded."""

        def advance(step: Tensor, was_kept: Tensor, inside: Tensor) -> tuple[Tensor, ...]:
            is_kept = branch.keeps_orientation_on_ray(plane_map, k, x, y, branch.sample_radius(step, self.scale))
            return step + 1, is_kept, inside & (is_kept | was_kept)

        # The walk covers the samples from well before the nearest fold to the point.
        nearest, last = (branch.sample_number(each.sqrt(), self.scale) for each in (self.nearest2, x * x + y * y))
        start = (nearest.floor() - 2 * LIMIT_DEPTH).clamp(min=0), torch.ones_like(wanted), wanted
        return self.tracer.loop(SAMPLES, lambda step, _, inside: inside & (step < last), advance, start)[2]


def trace_scan(tracer: BranchTracer, scan: Scan, k: Tensor) -> None:
    """Record the scan of one lens. The rows of the block are its directions, and the columns are the radii."""

    def least(values: Tensor, dim: int) -> Tensor:
        return tracer.expression(f"tl.min({{}}, {dim + 2}, keep_dims=True)", k.dtype, values)

    direction = f"tl.minimum(tl.arange(0, ROWS), {scan.directions - 1})[:, None]"
    angles = tracer.expression(direction, torch.int32).to(k.dtype) * (math.tau / scan.directions)
    steps = tracer.expression("tl.arange(0, COLUMNS)[None, :]", torch.int32).to(k.dtype)

    def sample(steps: Tensor) -> Linear:
        radii = branch.sample_radius(steps, scan.scale)
        return scan.plane_map(radii * angles.cos(), radii * angles.sin(), k)

    # Computing the next sample again is simpler than passing it between threads.
    linear, following = sample(steps), sample((steps + 1).clamp(max=SAMPLES - 1))
    found = branch.extent(
        steps, linear, branch.keeps_orientation(linear), branch.keeps_orientation(following), scan.scale, least
    )
    if tracer.scans:
        raise Untraceable("Its formula needs a scan of its own.")
    one = "tl.arange(0, 1)[:, None]"
    for place, result in ((one, found.nearest2), (f"1 + {one}", found.reach2), (f"2 + {direction}", found.limit2)):
        name = tracer.scalars(result)[0].name
        tracer.code.statement(f"tl.store(results + value_row * {scan.width} + {place}, {name})")
