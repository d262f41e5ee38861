"""The source of the three kinds of kernel: a map, its gradients, and a lens's scan.

A block has COLUMNS points of one camera, or one point of each of ROWS cameras. Lanes past the end repeat the last
point, and store nothing.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.fused.branches import BranchTracer, Scan, trace_scan
from torchlens.numerics import modes
from torchlens.numerics.maps import PointMap, columns

_PLACE = """\
    blocks = (count + COLUMNS - 1) // COLUMNS
    block = tl.program_id(0) % blocks
    row = tl.program_id(0) // blocks * ROWS
    column = block * COLUMNS
    if ROWS == 1:
        column += tl.arange(0, COLUMNS)
    else:
        row += tl.arange(0, ROWS)
    has_row = row < rows
    exists = has_row & (column < count)
    row = tl.minimum(row, rows - 1)
    column = tl.minimum(column, count - 1)
    point = row * count + column
    value_row = tl.minimum(row, value_rows - 1)
"""
_SCAN_PLACE = "    value_row = tl.program_id(0).to(tl.int64)\n"


class Source(NamedTuple):
    """The text of a function named ``kernel``, and what a caller must know of it."""

    text: str
    argument_count: int  # without ROWS and COLUMNS
    scans: list[Scan]
    width: int  # of the map's results


class _Writer:
    """Writes one kernel: it declares each argument as the formula's inputs and outputs are made."""

    def __init__(self, dtype: torch.dtype, value_count: int) -> None:
        self.dtype, self.tracer, self.width = dtype, BranchTracer(), 0
        self.arguments = ["values"]
        loads = (f"tl.load(values + value_row * {value_count} + {n})" for n in range(value_count))
        self.tracer.values = [self.tracer.code.variable(each, dtype) for each in loads]

    def integers(self, *names: str) -> None:
        """Declare integers. Their stated type keeps a large one from compiling the kernel again."""
        self.arguments += [f"{name}: tl.int64" for name in names]

    def values(self, places: Sequence[int]) -> Tensor:
        return self.tracer.tensor([self.tracer.values[n] for n in places], (len(places),), self.dtype)

    def number(self, name: str) -> Tensor:
        self.integers(name)
        return self.tracer.expression(f"tl.full((), 0, tl.int64) + {name}", torch.int64).to(self.dtype)

    def load(self, name: str, width: int) -> list[Tensor]:
        """Return the coordinates of a tensor ``(B, N, width)`` of any strides."""
        self.arguments.append(name)
        self.integers(f"{name}_row", f"{name}_column", f"{name}_axis")
        first = f"{name} + row * {name}_row + column * {name}_column"
        return [self.tracer.expression(f"tl.load({first} + {n} * {name}_axis)", self.dtype) for n in range(width)]

    def spread(self, tensor: Tensor) -> str:
        return f"tl.broadcast_to({self.tracer.scalars(tensor)[0].name}, (ROWS * COLUMNS,))"

    def store(self, name: str, coordinates: Sequence[Tensor]) -> None:
        """Write to a contiguous tensor ``(B, N, len(coordinates))``."""
        self.arguments.append(name)
        values, statement = [self.spread(each) for each in coordinates], self.tracer.code.statement
        if len(values) == 2:  # A pair is written together, so that neighbouring threads write neighbouring memory.
            place = f"{name} + 2 * point[:, None] + tl.arange(0, 2)[None, :]"
            statement(f"tl.store({place}, tl.join({values[0]}, {values[1]}), exists[:, None])")
            return
        for n, value in enumerate(values):
            statement(f"tl.store({name} + {len(values)} * point + {n}, {value}, exists)")

    def store_sums(self, name: str, gradients: Sequence[Tensor]) -> None:
        """Write each block's sums to a tensor ``(B, blocks, P)``. Atomic additions would not be deterministic."""
        self.arguments.append(name)
        for n, each in enumerate(gradients):
            total = f"tl.sum(tl.where(exists, {self.spread(each)}, 0.0), 0) if ROWS == 1 else {self.spread(each)}"
            place = f"{name} + (row * blocks + block) * {len(gradients)} + {n}"
            self.tracer.code.statement(f"tl.store({place}, {total}, has_row)")

    def written(self, place: str, record: Callable[[], None]) -> Source:
        """Run ``record``, in a thread of its own: no mode of the caller's, such as autocast, applies there."""

        def traced() -> None:
            with self.tracer, modes.tracing_with(self.tracer):
                record()

        with ThreadPoolExecutor(1) as thread:
            thread.submit(traced).result()
        arguments = self.arguments + [f"scan{n}" for n in range(len(self.tracer.scans))]
        header = f"def kernel({', '.join(arguments)}, ROWS: tl.constexpr, COLUMNS: tl.constexpr):\n"
        return Source(f"{header}{place}{self.tracer.code.text()}\n", len(arguments), self.tracer.scans, self.width)


def _value_count(point_map: PointMap) -> int:
    return sum(each.shape[-1] for each in point_map.tensors())


def of_map(point_map: PointMap, widths: Sequence[int], dtype: torch.dtype, wanted: Sequence[bool] = ()) -> Source:
    """Return the kernel of a map, or of the ``wanted`` gradients: first the values', and then each input's."""
    writer = _Writer(dtype, _value_count(point_map))
    writer.integers("value_rows", "rows", "count")

    def record() -> None:
        packed = writer.values(range(_value_count(point_map)))
        inputs = [writer.load(f"input{n}", width) for n, width in enumerate(widths)]
        groups = [group for group, is_wanted in zip([[packed], *inputs], wanted) if is_wanted]
        sources = [each.requires_grad_() for group in groups for each in group]
        values, start = [], 0
        for n, value in enumerate(point_map.values):
            if isinstance(value, Tensor):
                values.append(columns(packed[start : start + value.shape[-1]]))
                start += value.shape[-1]
            else:
                values.append(writer.number(f"number{n}"))
        with torch.set_grad_enabled(bool(wanted)):
            *results, valid = point_map.prepare(bool(wanted), *values)(*(each for own in inputs for each in own))
        writer.width = len(results)
        if not wanted:
            writer.store("results", results)
            writer.store("valid", [valid])
            return
        total = sum(
            (result * upstream).sum() for result, upstream in zip(results, writer.load("upstream", len(results)))
        )
        gradients = iter(torch.autograd.grad(total, sources, materialize_grads=True))  # type: ignore[arg-type]
        if wanted[0]:
            writer.store_sums("sums", next(gradients).unbind())
        for n, (width, is_wanted) in enumerate(zip(widths, wanted[1:])):
            if is_wanted:
                writer.store(f"gradient{n}", [next(gradients) for _ in range(width)])

    return writer.written(_PLACE, record)


def of_scan(point_map: PointMap, scan: Scan, dtype: torch.dtype) -> Source:
    """Return the kernel that scans one lens in each block."""
    writer = _Writer(dtype, _value_count(point_map))
    writer.arguments.append("results")
    return writer.written(_SCAN_PLACE, lambda: trace_scan(writer.tracer, scan, columns(writer.values(scan.places))))
