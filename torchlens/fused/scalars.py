"""Triton code for one point, built up by arithmetic on its variables."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

TYPES = {
    torch.float32: "tl.float32",
    torch.float64: "tl.float64",
    torch.int32: "tl.int32",
    torch.int64: "tl.int64",
    torch.bool: "tl.int1",
}
_VARIABLE = re.compile(r"\bv\d+\b")


def _operator(template: str, dtype: torch.dtype | None = None) -> Callable[["Scalar", Any], "Scalar"]:
    return lambda first, second: first.apply(template, second, dtype=dtype)


@dataclass(eq=False)
class Scalar:
    """A variable, which holds one number for each point of a block. A number that meets it takes its dtype."""

    code: "Code"
    name: str
    dtype: torch.dtype
    constant: float | None = None

    def apply(self, template: str, *others: Any, dtype: torch.dtype | None = None) -> "Scalar":
        """Return the value of an expression in which ``{0}`` is this variable, and ``{1}`` and so on the others."""
        return self.code.variable(
            template.format(self.name, *(self.like(each).name for each in others)), dtype or self.dtype
        )

    def like(self, value: Any) -> "Scalar":
        return value if isinstance(value, Scalar) else self.code.constant(value, self.dtype)

    def to(self, dtype: torch.dtype) -> "Scalar":
        if dtype == self.dtype:
            return self
        if self.constant is not None:
            return self.code.constant(self.constant, dtype)
        return self.differs(0) if dtype == torch.bool else self.apply(f"{{0}}.to({TYPES[dtype]})", dtype=dtype)

    def where(self, chosen: "Scalar", otherwise: Any) -> "Scalar":
        return chosen.apply("tl.where({1}, {0}, {2})", self, otherwise)

    # Autograd pads gradients with zeros, and torch's operations take factors of one. Neither needs an instruction.

    def __add__(self, other: Any) -> "Scalar":
        other = self.like(other)
        if 0 in (self.constant, other.constant):
            return other if self.constant == 0 else self
        return self | other if self.dtype == torch.bool else self.apply("{0} + {1}", other)

    def __mul__(self, other: Any) -> "Scalar":
        other = self.like(other)
        if 1 in (self.constant, other.constant):
            return other if self.constant == 1 else self
        return self.apply("{0} * {1}", other)

    def __neg__(self) -> "Scalar":
        return self * -1  # Triton's own subtracts from zero, which loses the sign of a zero.

    def __invert__(self) -> "Scalar":
        return self.apply("~{0}")

    __sub__ = _operator("{0} - {1}")
    __rsub__ = _operator("{1} - {0}")
    __truediv__ = _operator("{0} / {1}")
    __rtruediv__ = _operator("{1} / {0}")
    __and__ = _operator("{0} & {1}")
    __or__ = _operator("{0} | {1}")
    __lt__ = _operator("{0} < {1}", torch.bool)
    __le__ = _operator("{0} <= {1}", torch.bool)
    __gt__ = _operator("{0} > {1}", torch.bool)
    __ge__ = _operator("{0} >= {1}", torch.bool)
    equals = _operator("{0} == {1}", torch.bool)
    differs = _operator("{0} != {1}", torch.bool)


class Code:
    """The statements of a kernel. An expression is computed once, and one that nothing uses is left out."""

    def __init__(self) -> None:
        self.scalars: list[Scalar] = []
        self.lines: list[tuple[str | None, str]] = []  # the variable that a line only defines, if any, and its text
        self.known: dict[str, Scalar] = {}
        self.depth = 1

    def statement(self, text: str, defines: str | None = None) -> None:
        self.lines.append((defines, "    " * self.depth + text))

    def fresh(self, expression: str, dtype: torch.dtype, constant: float | None = None) -> Scalar:
        scalar = Scalar(self, f"v{len(self.scalars)}", dtype, constant)
        self.scalars.append(scalar)
        self.statement(f"{scalar.name} = {expression}", scalar.name)
        return scalar

    def variable(self, expression: str, dtype: torch.dtype, constant: float | None = None) -> Scalar:
        if expression not in self.known:
            self.known[expression] = self.fresh(expression, dtype, constant)
        return self.known[expression]

    def constant(self, value: float, dtype: torch.dtype) -> Scalar:
        """A bare number in Triton may be rounded to float32, so each states its type."""
        value = float(value) if dtype.is_floating_point else int(bool(value) if dtype == torch.bool else value)
        text = f'float("{value}")' if dtype.is_floating_point else value
        return self.variable(f"tl.full((), {text}, {TYPES[dtype]})", dtype, value)

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        """Indent the statements that follow. The variables that they define are unknown afterwards."""
        self.statement(header)
        outer, self.known = self.known, dict(self.known)
        self.depth += 1
        yield
        self.depth -= 1
        self.known = outer

    def assign(self, targets: Sequence[Scalar], expressions: Sequence[str]) -> None:
        """Change several variables at once, so that each expression sees the old values."""
        values = [self.fresh(expression, target.dtype) for target, expression in zip(targets, expressions)]
        for target, value in zip(targets, values):
            self.statement(f"{target.name} = {value.name}")

    def text(self) -> str:
        used: set[str] = set()
        kept = []
        for defines, line in reversed(self.lines):
            if defines is None or defines in used:
                used.update(_VARIABLE.findall(line))
                kept.append(line)
        return "\n".join(reversed(kept))
