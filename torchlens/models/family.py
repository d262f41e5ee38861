"""The base class of the built-in distortions."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchlens.errors import CalibrationWarning
from torchlens.models import layouts
from torchlens.models.distortion import Distortion, Kernel, Pair
from torchlens.models.holding import MODULE_ATTRIBUTES
from torchlens.numerics.branch import Linear
from torchlens.numerics.newton import Solution
from torchlens.numerics.points import finite


class Family(Distortion):
    """A built-in distortion, written as kernels with analytic Jacobians."""

    # The options that are numbers and say where the basis lies. They travel in the state_dict.
    layout_options: tuple[str, ...] = ()

    def forward(self, xy: Tensor) -> Tensor:
        """Distort ideal points ``(..., 2)``. A NaN point gives NaN and spoils no gradient.

        Args:
            xy: Points on the image plane, ``(..., 2)``, in focal lengths.
        """

        def prepare(k: Tensor, _: bool) -> Kernel:
            def kernel(x: Tensor, y: Tensor) -> Solution:
                is_finite = finite((x, y))
                return *self.evaluate(torch.where(is_finite, x, 0.0), torch.where(is_finite, y, 0.0), k), is_finite

            return kernel

        values, is_finite = self._run("distortion", "forward", prepare, xy, 2)
        return torch.where(is_finite[..., None], values, torch.nan)

    def evaluate(self, x: Tensor, y: Tensor, k: Tensor) -> Pair:
        raise NotImplementedError

    def formula(self) -> object:
        """Return what defines the meaning of the coefficients, apart from the extent of the basis.

        Stored state_dicts hold a signature of its ``repr``, which therefore never changes.
        """
        return type(self).__name__, [value for name, value in self.options().items() if name not in self.layout_options]

    def layout(self) -> list[float]:
        options = self.options()
        return [options[name] for name in self.layout_options]

    def laid_out(self, layout: Sequence[float]) -> Self:
        """Return the same family with another extent of its basis, and with zero coefficients."""
        return self._rebuilt(**dict(zip(self.layout_options, layout)))

    def _rebuilt(self, **changes: Any) -> Self:
        return type(self)(**self.options() | changes)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        numbers = [layouts.signature(self.formula()), *self.layout()]
        destination[prefix + layouts.KEY] = layouts.packed(numbers, self.coefficients.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        stored = state.pop(prefix + layouts.KEY, None)
        errors = rest[-1]
        if stored is None and self.layout() and prefix + "coefficients" in state:
            warnings.warn(
                "This state_dict does not say how its lens was laid out. It is right only in a camera that was built "
                "with the same image size, focal length and principal point as the saved one.",
                CalibrationWarning,
                stacklevel=2,
            )
        numbers = layouts.unpacked(stored)
        if numbers is not None:
            if round(numbers[0]) != layouts.signature(self.formula()):
                state.pop(prefix + "coefficients", None)
                errors.append(f"{prefix}coefficients were saved from a lens of another model, or with other options.")
            elif numbers[1:] != self.layout():
                settings = vars(self.laid_out(numbers[1:]))
                vars(self).update({name: settings[name] for name in settings.keys() - MODULE_ATTRIBUTES})
        super()._load_from_state_dict(state, prefix, *rest)


def radial_linear(x: Tensor, y: Tensor, factor: Tensor, bend: Tensor) -> Linear:
    """The map (x, y) f(r), given f and ``bend`` = f'(r) / r."""
    bend_x, bend_y = bend * x, bend * y
    cross = bend_x * y
    return Linear(
        x * factor,
        y * factor,
        torch.addcmul(factor, bend_x, x),
        cross,
        cross,
        torch.addcmul(factor, bend_y, y),
    )
