"""Maps that treat each point on its own: how they are described, composed and run in eager mode."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlens.numerics import modes
from torchlens.numerics.points import chunk_size

# It takes coordinates (B, N), and returns others and their mask. Invalid ones are finite, and have no gradient.
Formula = Callable[..., Sequence[Tensor]]


class PointMap(NamedTuple):
    """A formula with its values. Eager mode calls the formula on tensors, and a fused kernel is traced from it."""

    # prepare(derivatives, *values) returns the formula. Each tensor arrives as columns (P, B, 1), where B may be 1.
    prepare: Callable[..., Formula]
    values: tuple[Tensor | int, ...]  # tensors (P,) or (B, P), and whole numbers such as an image's width
    # It returns all that defines the formula besides the values, or None if that is not known.
    identity: Callable[[], Hashable | None]
    width: int  # the number of coordinates that the formula takes
    dtype: torch.dtype = torch.float32  # the least precision to compute in
    rows: int = 1  # B
    modules: tuple[nn.Module, ...] = ()  # those whose tensors the formula may read besides the values

    def tensors(self) -> list[Tensor]:
        return [value for value in self.values if isinstance(value, Tensor)]

    def with_tensors(self, tensors: Sequence[Tensor]) -> PointMap:
        rest = iter(tensors)
        return self._replace(values=tuple(next(rest) if isinstance(each, Tensor) else each for each in self.values))


def fixed_map(name: str, formula: Formula, width: int) -> PointMap:
    """Return the map of a formula that has no values. No other formula may have its name."""
    return PointMap(lambda _: formula, (), lambda: name, width)


def chain(*maps: PointMap, fill: float) -> PointMap:
    """Apply maps in turn. Each takes the last one's results, and then those inputs that none has taken yet.

    A point is valid if it is so in every map. Otherwise its coordinates are ``fill``.
    """

    def prepare(derivatives: bool, *values: Any) -> Formula:
        formulas, start = [], 0
        for each in maps:
            formulas.append(each.prepare(derivatives, *values[start : start + len(each.values)]))
            start += len(each.values)

        def formula(*inputs: Tensor) -> Sequence[Tensor]:
            waiting, valid = list(inputs), None
            for each, own in zip(maps, formulas):
                *results, mask = own(*_broadcast(waiting[: each.width], each.rows))
                waiting = results + waiting[each.width :]
                valid = mask if valid is None else valid & mask
            assert valid is not None
            return [*masked(valid, waiting, fill), valid]

        return formula

    def identity() -> Hashable | None:
        parts = tuple(each.identity() for each in maps)
        return None if None in parts else (parts, repr(fill))

    return PointMap(
        prepare,
        tuple(value for each in maps for value in each.values),
        identity,
        maps[0].width,
        torch.float64 if any(each.dtype == torch.float64 for each in maps) else torch.float32,
        common_rows([each.rows for each in maps]),
        tuple(module for each in maps for module in each.modules),
    )


def surely_all(valid: Tensor) -> bool:
    """Return whether all points are known to be valid. Only on a CPU is that cheap to find out."""
    return modes.readable_on_cpu(valid) and bool(valid.numpy().all())


def masked(valid: Tensor, coordinates: Sequence[Tensor], fill: float = 0.0) -> Sequence[Tensor]:
    """Replace the coordinates of invalid points."""
    return coordinates if surely_all(valid) else [torch.where(valid, each, fill) for each in coordinates]


def common_rows(sizes: Sequence[int]) -> int:
    """Return the size of batches of which any may also have a single row."""
    batches = [size for size in sizes if size != 1]
    if any(size != batches[0] for size in batches):
        raise ValueError(f"Cameras, poses and points come in batches of one size, or singly, got {batches}.")
    return batches[0] if batches else 1


def _broadcast(coordinates: Sequence[Tensor], rows: int) -> Sequence[Tensor]:
    """Points that a batch shares are expanded only for the first map that differs from row to row."""
    if modes.tracer() is not None:
        return coordinates
    rows = common_rows([rows, *(each.shape[0] for each in coordinates)])
    return [each if each.shape[0] == rows else each.expand(rows, -1) for each in coordinates]


def columns(values: Tensor) -> Tensor:
    """Return values ``(P,)`` or ``(B, P)`` as formulas take them: ``(P, B, 1)``."""
    return values.T[..., None] if values.ndim == 2 else values[:, None, None]


def run_eagerly(point_map: PointMap, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Apply a map to inputs ``(B or 1, N, ...)`` in chunks, and return the results ``(B, N, W)`` and their mask."""
    first, tensors = inputs[0], point_map.tensors()
    derivatives = modes.differentiating(*inputs, *tensors, *point_map.modules)
    rows = common_rows([point_map.rows, *(each.shape[0] for each in inputs)])
    with modes.full_precision(first):
        formula = point_map.prepare(derivatives, *point_map.with_tensors([columns(each) for each in tensors]).values)

        def apply(chunks: Sequence[Tensor]) -> Sequence[Tensor]:
            return formula(*[coordinate for chunk in chunks for coordinate in chunk.unbind(-1)])

        step = max(chunk_size(first) // max(rows, 1), 256) if modes.readable(first) else None
        if step is None or first.shape[1] <= step:
            *coordinates, valid = apply(inputs)
            return torch.stack(coordinates, -1), valid

        parts, masks, whole = [], [], None
        for index, chunks in enumerate(zip(*(each.split(step, 1) for each in inputs))):
            *coordinates, valid = apply(chunks)
            masks.append(valid)
            if any(each.requires_grad for each in coordinates):
                parts.append(torch.stack(coordinates, -1))
                continue
            if whole is None:
                whole = first.new_empty(rows, first.shape[1], len(coordinates))
            for axis, coordinate in enumerate(coordinates):
                whole[:, index * step : (index + 1) * step, axis] = coordinate
        return torch.cat(parts, 1) if whole is None else whole, torch.cat(masks, 1)
