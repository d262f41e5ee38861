"""Converting between OpenCV's camera matrix and coefficients and the parts of a camera."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError, CalibrationWarning
from torchlens.models.angular import Equidistant
from torchlens.models.brown import BrownConrady, opencv_terms, radial_terms
from torchlens.models.distortion import Distortion
from torchlens.models.holding import Link, as_tensor_or_link, current_value, derived
from torchlens.models.projections import Perspective, Projection
from torchlens.numerics import modes

LENGTHS = (4, 5, 8, 12, 14)
# What is written: never four ordinary coefficients, which could be taken for a fisheye's.
LAYOUTS = {"perspective": [opencv_terms(n) for n in LENGTHS[1:]], "equidistant": [radial_terms(4)]}


def _flat(values: Tensor) -> Tensor:
    return values.flatten()


def parts(K: Any, coefficients: Any, fisheye: bool) -> tuple[Tensor | Link, Distortion, Projection]:
    like = coefficients if isinstance(coefficients, Tensor) and coefficients.is_floating_point() else None
    matrix_source = (
        as_tensor_or_link(K, torch.float64)
        if like is None
        else as_tensor_or_link(K, modes.working_dtype(like), like.device)
    )
    matrix = current_value(matrix_source)
    k_source = as_tensor_or_link(
        [0.0] * 4 * fisheye if coefficients is None else coefficients, matrix.dtype, matrix.device
    )
    k = current_value(k_source)
    if k.ndim == 2 and (k.shape[1] == 1 or (matrix.ndim == 2 and k.shape[0] == 1)):
        k_source = derived(_flat, k_source)
        k = k.flatten()
    if k.ndim not in (1, 2) or k.shape[-1] not in ((4,) if fisheye else (0, *LENGTHS)):
        wanted = "a fisheye has 4" if fisheye else "a camera has 4, 5, 8, 12 or 14"
        raise CalibrationError(f"In OpenCV {wanted} coefficients, but their shape is {tuple(k.shape)}.")
    # A prediction is not worth a wait for its device. If it is not finite, every point is invalid.
    if modes.checkable(k) and (k.is_cpu or k.grad_fn is None) and not k.isfinite().all():
        raise CalibrationError(f"The distortion coefficients must be finite, got {k.tolist()}.")
    lens = BrownConrady(k_source, terms=radial_terms(4) if fisheye else opencv_terms(k.shape[-1]))
    return matrix_source, lens, (Equidistant if fisheye else Perspective)(matrix.new_zeros(0))


def _layout(distortion: Distortion, projection: Projection) -> dict[str, str] | None:
    """Return OpenCV's shortest coefficient list that has all the model's terms, or else all its non-zero terms."""
    terms = distortion.brown_terms()
    layouts = LAYOUTS.get(projection.kind, [])
    needs = [] if terms is None else [set(terms), {role for role in terms if terms[role]}]
    return next((each for needed in needs for each in layouts if needed <= set(each.values())), None)


def is_opencv_model(distortion: Distortion, projection: Projection) -> bool:
    return _layout(distortion, projection) is not None


def arrays(matrix: Tensor, distortion: Distortion, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    terms = distortion.brown_terms()
    layout = _layout(distortion, projection)
    if terms is None or layout is None:
        raise CalibrationError("OpenCV has no such model. tl.convert_camera(camera, 'opencv') fits the nearest one.")
    K = matrix.detach().cpu().numpy()
    if K[0, 1]:
        message = "Most of OpenCV ignores the skew in K. tl.convert_camera fits a camera without it."
        warnings.warn(message, CalibrationWarning, stacklevel=3)
    return K, np.array([terms.get(role, 0.0) for role in layout.values()], dtype=K.dtype)
