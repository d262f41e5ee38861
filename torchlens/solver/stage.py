"""One link of the chain from a target's point to its pixel.

Points are ``(M, D, N)``: M views, D coordinates, N points. Derivatives are of the final pixel, and are
``(C, 2, M, N)``: by each of C quantities, of u and of v.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Self

import torch
from torch import Tensor


class Batch(NamedTuple):
    """The M views that go down the chain together."""

    points: Tensor  # (M, 3, N), about each view's centroid
    pixels: Tensor  # (2, M, N), as observed
    weight: Tensor | None  # (M, N); None if all are 1
    centroid: Tensor  # (M, 3)
    inverse_focus: Tensor  # (M,)


class Values(NamedTuple):
    """What a stage's map depends on."""

    block: Tensor  # (P, ...), in the order of the stage's names. Each broadcasts against a coordinate (M, N).
    rotation: Tensor  # (M, 3, 3)
    translation: Tensor  # (M, 3)


class Wanted(NamedTuple):
    """The derivatives that the solver needs of a stage. Indices are into the stage's block."""

    dense: tuple[int, ...]
    sparse: tuple[int, ...]
    local: bool
    by_input: bool


class Bumps(NamedTuple):
    """Derivatives by values that each touch few points: A values to a node, and K nodes under a point.

    By value a of node ``under[..., k]``, the derivative is ``height[..., k] * directions[a]``.
    """

    under: Tensor  # (M, N, K)
    height: Tensor  # (M, N, K)
    directions: Tensor  # (A, 2, M, N), or (A, 2, M or 1, 1) if all points of a trial share them
    nodes: int
    moving: list[int] | slice  # the wanted values, each as node * A + a


class Slopes(NamedTuple):
    by_input: Tensor | None
    bumps: Bumps | None = None


class Linearized(NamedTuple):
    """A stage's output, and how to go back through it.

    ``backward(by_output, out)`` fills ``out`` with the derivatives by the wanted dense values. ``by_output``
    is None if the stage's output is the pixel itself.
    """

    output: Tensor
    backward: Callable[[Tensor | None, Tensor], Slopes]
    valid: Tensor | None = None  # (M, N), if the stage can fail


class Block:
    """A stage's named parameters, which are all that the layout needs of it.

    Attributes:
        name: The stage's own, unique in its chain.
        names: Its parameters', unique in the chain too.
        sparse: Those of them whose derivatives come as :class:`Bumps`.
        per_view: Whether the stage is the one that applies each view's pose. Its columns are then that pose's six.
        ranges: The least and the most that some of its parameters may be.
        local: If not zero, the block is nodes of this many values each, and every point touches just one node. Such
            values come as :class:`Bumps`, move all together or not at all, and are eliminated like poses, so there may
            be thousands. Only a chain's first stage can be local.
        stiffness: Local values are drawn to zero: each, times this, is a further residual.
    """

    name: str
    names: tuple[str, ...] = ()
    sparse: frozenset[str] = frozenset()
    per_view = False
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    local = 0
    stiffness = 0.0


class Stage(Block):
    """A map with a named block of parameters. Writing ``forward`` is enough; ``linearize`` makes it fast."""

    def bound(self, batch: Batch) -> Self:
        """The stage for these views. A stage that needs more of them than their points keeps it here."""
        return self

    def forward(self, points: Tensor, values: Values) -> Tensor:
        """Map each point on its own, differentiably. A point with no answer is infinite."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(points, values).")

    def linearize(self, points: Tensor, values: Values, wanted: Wanted) -> Linearized:
        """By autograd. Each point gets its own copy of the block, so two passes give every derivative."""
        block = values.block.expand(-1, *points[:, 0].shape)
        output, pull_back = torch.func.vjp(
            lambda points, block: self.forward(points, values._replace(block=block)), points.clone(), block.clone()
        )[:2]

        def backward(by_output: Tensor | None, out: Tensor) -> Slopes:
            if by_output is None:
                by_output = torch.eye(2).to(output)[..., None, None].expand(2, 2, *output[:, 0].shape)
            (u_by_input, u_by_block), (v_by_input, v_by_block) = map(pull_back, by_output.permute(1, 2, 0, 3))
            out.copy_(torch.stack([u_by_block, v_by_block], 1)[list(wanted.dense)])
            return Slopes(torch.stack([u_by_input, v_by_input]).permute(2, 0, 1, 3))

        return Linearized(output, backward)


def chained(by_output: Tensor | None, own: Tensor) -> Tensor:
    """The chain rule: the pixel's derivatives, from those of a stage's output ``(C, D, M, N)``."""
    if by_output is None:
        return own
    total = own[:, :1] * by_output[0]
    for coordinate in range(1, len(by_output)):
        total.addcmul_(own[:, coordinate, None], by_output[coordinate])
    return total
