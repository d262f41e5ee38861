"""Radial coefficients to and from PhotoModeler.

PhotoModeler corrects measured points, in millimetres: r = r_d (1 + K1 r_d^2 + ...). OpenCV and
Metashape distort ideal points, in focal lengths. Each is approximately the other's inverse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.coefficients import positive_number
from torchlens.models.series import InverseMethod, inverse_polynomial, round_trip_error
from torchlens.numerics.points import as_tensor


@dataclass(frozen=True)
class Bridged:
    """Coefficients that were converted from or to PhotoModeler's.

    Attributes:
        coefficients: The new coefficients, ``(order,)``.
        worst_error_mm: The largest difference between the two lenses on the sensor, in millimetres.
        worst_error_px: That difference in pixels.
    """

    coefficients: Tensor
    worst_error_mm: float
    worst_error_px: float


def _sensor(sensor_mm: Sequence[float], width_px: int) -> tuple[float, float]:
    """The half diagonal in millimetres, and pixels per millimetre."""
    width, height = (positive_number("sensor_mm", side) for side in sensor_mm)
    return math.hypot(width, height) / 2, positive_number("width_px", width_px) / width


def _unit_change(k: Tensor, focal_mm: float) -> Tensor:
    return positive_number("focal_mm", focal_mm) ** (2 * torch.arange(1, len(k) + 1).to(k))


def from_photomodeler(
    coefficients: Any,
    *,
    focal_mm: float,
    sensor_mm: Sequence[float],
    width_px: int,
    order: int = 3,
    method: InverseMethod = "least_squares",
) -> Bridged:
    """Convert PhotoModeler's radial coefficients to those of the ``radial`` model.

    Args:
        coefficients: PhotoModeler's K1, K2 and so on, ``(n,)``, in mm^-2, mm^-4 and so on.
        focal_mm: The focal length in millimetres.
        sensor_mm: The sensor's (width, height) in millimetres.
        width_px: The image's width in pixels.
        order: The number of coefficients of the result.
        method: ``"least_squares"`` over the frame, or the inverse ``"series"``.

    Returns:
        The new coefficients, and the worst error of the conversion.

    Raises:
        CalibrationError: If the coefficients fold the sensor, which suggests that they are in another unit.
    """
    k = as_tensor(coefficients, torch.float64)
    corner, pixels = _sensor(sensor_mm, width_px)
    ideal_corner = corner * (1 + sum(value * corner ** (2 * n) for n, value in enumerate(k.tolist(), 1)))
    if ideal_corner <= 0:
        raise CalibrationError("These coefficients fold the sensor over. Are they in millimetres?")
    inverse = inverse_polynomial(k, order, radius=ideal_corner, method=method)
    b = inverse.coefficients
    # The inverse's own error is among ideal points; what matters is the error on the sensor.
    error = round_trip_error(k, b, corner)
    return Bridged(b * _unit_change(b, focal_mm), error, error * pixels)


def to_photomodeler(
    coefficients: Any,
    *,
    focal_mm: float,
    sensor_mm: Sequence[float],
    width_px: int,
    order: int = 3,
    method: InverseMethod = "least_squares",
) -> Bridged:
    """Convert the coefficients of the ``radial`` model to PhotoModeler's, which are in millimetres.

    Args:
        coefficients: k1, k2 and so on, ``(n,)``.
        focal_mm: The focal length in millimetres.
        sensor_mm: The sensor's (width, height) in millimetres.
        width_px: The image's width in pixels.
        order: The number of coefficients of the result.
        method: ``"least_squares"`` over the frame, or the inverse ``"series"``.

    Returns:
        The new coefficients, and the worst error of the conversion.
    """
    k = as_tensor(coefficients, torch.float64)
    corner, pixels = _sensor(sensor_mm, width_px)
    inverse = inverse_polynomial(k / _unit_change(k, focal_mm), order, radius=corner, method=method)
    return Bridged(inverse.coefficients, inverse.worst_error, inverse.worst_error * pixels)
