"""Proving that a polynomial stays positive, without finding its roots."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# The bound comes nearer to the true least value as this grows.
_LEAST_DEGREE = 12
# Larger values could overflow float32 further on.
_LARGEST = 1e12


@functools.cache
def _to_bernstein(count: int) -> np.ndarray:
    degree = max(count - 1, _LEAST_DEGREE)
    return np.array([[math.comb(row, n) / math.comb(degree, n) for n in range(count)] for row in range(degree + 1)])


def stays_positive(coefficients: Sequence[Any], reach: Any) -> Any:
    """Whether c0 + c1 t + ... is surely positive for all t from 0 to ``reach``. False proves nothing.

    A polynomial lies between the least and the largest of its coefficients in Bernstein's basis. The arguments are
    numbers, or for a batch arrays ``(B,)``, and so is the result.
    """
    scaled = []
    power = reach * 0 + 1
    for coefficient in coefficients:
        scaled.append(coefficient * power)
        power = power * reach
    # A matrix product would wake BLAS's threads, which then compete with torch's.
    bounds = np.einsum("ij,j...->i...", _to_bernstein(len(scaled)), np.array(scaled))
    return (bounds.min(0) > 0) & (bounds.max(0) < _LARGEST)
