"""Distortion at any focus distance: Abdel-Aziz's formula, Brown's, and a lens that follows focus."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.models.brown import TANGENTIAL, BrownConrady, radial_terms
from torchlens.models.coefficients import whole_number
from torchlens.models.distortion import Distortion, Mirror, Pair
from torchlens.models.family import Family
from torchlens.numerics import modes
from torchlens.numerics.branch import Linear
from torchlens.numerics.points import as_tensor


def _inside_focal_length(distance: object, focal_length: object) -> CalibrationError:
    return CalibrationError(
        f"A lens cannot focus at {distance}, which is not beyond its focal length of {focal_length}. "
        "Give both in the same unit."
    )


def principal_distance(focus_distance: Any, focal_length: Any) -> Tensor:
    """Compute the principal distance C from 1/s + 1/C = 1/f. The focus distance s may be infinite.

    Args:
        focus_distance: s, in any unit.
        focal_length: f, in the same unit.

    Returns:
        C, in that unit.

    Raises:
        CalibrationError: If the focus distance is not beyond the focal length.
    """
    s, f = as_tensor(focus_distance, torch.float64), as_tensor(focal_length, torch.float64)
    if modes.readable(s) and not ((s > f) & (f > 0)).all():
        raise _inside_focal_length(s.tolist(), f.tolist())
    return f / (1 - f * s.reciprocal())


def refocus(
    first: Any,
    second: Any,
    *,
    principal_distances: Sequence[Any] | None = None,
    focus_distances: Sequence[Any] | None = None,
    focal_length: Any = None,
    formula: Literal["abdel-aziz", "brown"] = "abdel-aziz",
) -> Tensor:
    """Compute the coefficients of dr = k1 r^3 + k2 r^5 + ... at a third focus setting, from those at two others.

    r is a length on the sensor. The result is differentiable in every argument.

    Args:
        first: The coefficients ``(..., n)`` at the first setting.
        second: Those at the second setting.
        principal_distances: The measured principal distances of the first, the second and the wanted setting. They are
            preferred if the focus distances are given too.
        focus_distances: The same as focus distances, which need ``focal_length``.
        focal_length: The lens's focal length, in the unit of the distances.
        formula: ``"abdel-aziz"`` or ``"brown"``.

    Returns:
        The coefficients ``(..., n)`` at the third setting.

    Raises:
        CalibrationError: If three settings are not given in either way, if the first two are equal, or if the formula
            is unknown.
    """
    if formula not in ("abdel-aziz", "brown"):
        raise unknown("formula", formula, ("abdel-aziz", "brown"))
    if principal_distances is None:
        if focus_distances is None or focal_length is None:
            raise CalibrationError("Give principal_distances, or focus_distances with the focal_length.")
        principal_distances = [principal_distance(s, focal_length) for s in focus_distances]
    if len(principal_distances) != 3:
        raise CalibrationError("Give three distances: the first setting's, the second's and the wanted one's.")
    k1, k2 = as_tensor(first, torch.float64), as_tensor(second, torch.float64)
    c1, c2, c = (as_tensor(value, k1.dtype).to(k1)[..., None] for value in principal_distances)
    if modes.readable(c1) and (c1 == c2).any():
        raise CalibrationError("The two known settings are the same. Two different focus settings are needed.")
    share = (c - c2) / (c1 - c2)
    if formula == "brown":
        return share * k1 + (1 - share) * k2
    power = 2 * torch.arange(1, k1.shape[-1] + 1, device=k1.device) + 1
    return share * (c1 / c) ** power * k1 + (1 - share) * (c2 / c) ** power * k2


class Focus(Family):
    """A lens whose principal distance and distortion follow the focus distance s.

    Abdel-Aziz's formula says that C k is linear in the principal distance C, for each normalised
    coefficient k. Since C = f / (1 - f / s), that is::

        k(s) = k + dk / s        (x', y') = brown(x, y; k(s)) / (1 - focal_length / s)

    So the camera matrix and ``k`` are those at infinity. ``focal_length`` is in the unit of s, and
    the last coefficient, ``inverse_focus``, is the setting 1 / s itself.
    """

    focus_coefficient = "inverse_focus"

    def __init__(self, coefficients: Any = None, *, terms: int = 2, tangential: bool = False) -> None:
        roles = radial_terms(whole_number("terms", terms, 1, 20)) | (TANGENTIAL if tangential else {})
        super().__init__(coefficients, [*roles, *(f"d{name}" for name in roles), "focal_length", "inverse_focus"])
        self._fixed = (BrownConrady(terms=roles),)
        self.terms = terms
        self.tangential = bool(tangential)
        self.count = len(roles)
        self.scan_directions = self._fixed[0].scan_directions

    def options(self) -> dict[str, Any]:
        return {"terms": self.terms, "tangential": self.tangential}

    def flipped_terms(self, axis: int) -> Mirror:
        signs = [sign for _, sign in self._fixed[0].flipped_terms(axis)]
        return list(enumerate([*signs, *signs, 1.0, 1.0]))

    def _setting(self, k: Tensor) -> Pair:
        """The coefficients and the magnification at the current focus."""
        return k[: self.count] + k[self.count : -2] * k[-1], 1 / (1 - k[-2] * k[-1])

    def at_focus(self, distance: float) -> tuple[Tensor, Distortion]:
        k = self.coefficients.movedim(-1, 0)
        focal_length = float(k[-2].detach().max())
        if math.isnan(distance) or distance <= max(focal_length, 0):
            raise _inside_focal_length(distance, f"{focal_length:.4g}")
        at, magnification = self._setting(torch.cat([k[:-1], torch.full_like(k[-1:], 1 / distance)]))
        return magnification, self._fixed[0].with_coefficients(at.movedim(0, -1))

    def evaluate(self, x: Tensor, y: Tensor, k: Tensor) -> Pair:
        at, magnification = self._setting(k)
        u, v = self._fixed[0].evaluate(x, y, at)
        return u * magnification, v * magnification

    def linearize(self, x: Tensor, y: Tensor, k: Tensor) -> Linear:
        at, magnification = self._setting(k)
        return Linear(*(part * magnification for part in self._fixed[0].linearize(x, y, at)))

    def sensitivities(self, x: Tensor, y: Tensor, k: Tensor) -> list[Tensor]:
        at, magnification = self._setting(k)
        fixed = [part * magnification for part in self._fixed[0].sensitivities(x, y, at)]
        growth = [part * magnification**2 for part in self._fixed[0].evaluate(x, y, at)]
        by_focus = [
            sum((part * rate for part, rate in zip(fixed[axis::2], k[self.count : -2])), growth[axis] * k[-2])
            for axis in range(2)
        ]
        return fixed + [part * k[-1] for part in fixed + growth] + by_focus

    def remarks(self) -> list[str]:
        setting = float(self.coefficients.detach()[-1])
        return [
            f"The camera is focused at {1 / setting if setting else math.inf:.4g}, and its matrix is the one at "
            "infinity. camera.at_focus(distance) gives the camera for any other setting."
        ]
