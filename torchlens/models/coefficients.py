"""What distortions and projections share: a vector of named, learnable coefficients."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchlens import fused, limits
from torchlens.errors import CalibrationError, listed, unknown
from torchlens.models.holding import (
    LINK,
    Holder,
    Link,
    as_tensor_or_link,
    checked_precision,
    current_value,
    derived,
    register_value,
    shallow_copy,
    stack_coefficients,
)
from torchlens.models.identity import identity
from torchlens.numerics import maps, modes
from torchlens.numerics.jacobians import Pair
from torchlens.numerics.points import as_input


def whole_number(name: str, value: Any, least: int, most: int = limits.POLYNOMIAL_ORDER) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise CalibrationError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not hasattr(value, "__float__") or not 0 < float(value) < float("inf"):
        raise CalibrationError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


class Coefficients(Holder):
    """A module with ``coefficients`` of shape ``(P,)``, or ``(B, P)`` for a batch, and their ``names``.

    Args:
        coefficients: A sequence, a mapping by name, or a tensor ``(P,)`` or ``(B, P)``.
        names: A name for each coefficient.
    """

    coefficients: Tensor
    names: tuple[str, ...]

    def __init__(self, coefficients: Any = None, names: Sequence[str] | None = None) -> None:
        super().__init__()
        names = getattr(type(self), "names", None) if names is None else names
        if names is None and isinstance(coefficients, Mapping):
            names = list(coefficients)
        if coefficients is None and names is None:
            return  # The subclass assigns its own parameter.
        if names is not None:
            self.names = tuple(names)
            whole_number("The number of coefficients", len(names), 0, limits.COEFFICIENTS)
        register_value(self, "coefficients", self._vector(coefficients))

    def __getattr__(self, name: str) -> Any:
        if name == "names":
            return tuple(f"k{n + 1}" for n in range(self.coefficients.shape[-1]))
        return super().__getattr__(name)

    def _vector(self, values: Any) -> Tensor | Link:
        """Coefficients from a sequence, a tensor, or a mapping by name in which absent ones are zero."""
        if values is None:
            return torch.zeros(len(self.names), dtype=modes.default_dtype())
        if isinstance(values, Mapping):
            for name in values:
                if name not in self.names:
                    raise unknown("coefficient", name, self.names)
            return derived(stack_coefficients, *(values.get(name, 0.0) for name in self.names))
        vector = as_tensor_or_link(values)
        names = self.__dict__.get("names")
        shape = current_value(vector).shape
        if len(shape) not in (1, 2) or (names is not None and shape[-1] != len(names)):
            wanted = "P" if names is None else len(names)
            raise CalibrationError(
                f"{type(self).__name__} takes coefficients of shape ({wanted},) or (B, {wanted})"
                f"{f' for {listed(names, 14)}' if names else ''}, got {tuple(shape)}."
            )
        return vector

    def with_coefficients(self, coefficients: Any) -> Self:
        """Return the same model with other coefficients. A tensor with a graph keeps it.

        Args:
            coefficients: A sequence, a mapping by name, or a tensor ``(P,)`` or ``(B, P)``.
        """
        duplicate = shallow_copy(self)
        for held in (duplicate.__dict__, duplicate._parameters, duplicate._buffers):
            held.pop("coefficients", None)
        if self._linked:
            del duplicate._modules["coefficients" + LINK]
            duplicate._linked = ()
        duplicate.names = self.names
        register_value(duplicate, "coefficients", duplicate._vector(coefficients))
        return duplicate

    @property
    def has_other_state(self) -> bool:
        """Whether it has tensors or modules besides its coefficients."""
        held = (*self._parameters, *self._buffers, *self._modules)
        return any(name not in ("coefficients", "coefficients" + LINK) for name in held)

    def named(self) -> dict[str, Tensor]:
        """Return each coefficient by name."""
        return dict(zip(self.names, self.coefficients.unbind(-1)))

    def options(self) -> dict[str, Any]:
        """Return the constructor's arguments other than the coefficients, as JSON values, for saving."""
        return {}

    def columns(self, dtype: torch.dtype) -> Tensor:
        """Return the coefficients as the kernels take them: ``(P, B, 1)``.

        Args:
            dtype: The dtype of the result.
        """
        return maps.columns(self.checked().to(dtype))

    def checked(self) -> Tensor:
        """Return the coefficients, with a warning if they come from a parameter in half precision."""
        return checked_precision(self.coefficients)

    def _run(self, owner: str, name: str, prepare: Callable[..., maps.Formula], points: Any, width: int) -> Pair:
        """Apply the formula ``prepare(k, derivatives)`` to a user's points. ``name`` tells it from the others."""
        k = self.checked()
        points = as_input(owner, k, points)
        if k.shape[-1] == 0 and points.requires_grad:  # DistributedDataParallel waits for even an empty gradient.
            points = points + k.sum().to(points.dtype)

        def known() -> Hashable | None:
            key = identity(self, strict=True)
            return key and (name, key)

        rows = maps.common_rows(k.shape[:-1])
        dtype = modes.working_dtype(k)
        point_map = maps.PointMap(
            lambda derivatives, k: prepare(k, derivatives), (k,), known, width, dtype, rows, (self,)
        )
        return fused.run_on_points(point_map, points, k.ndim == 2)

    def extra_repr(self) -> str:
        values = self.coefficients
        if values.ndim > 1 or len(values) > 24 or not modes.readable(values):
            return f"coefficients of shape {tuple(values.shape)}"
        return ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, values.tolist()))
