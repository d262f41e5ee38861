"""What the camera formats share: building a camera from a file's values, and taking one apart."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from torchlens import limits
from torchlens.errors import CalibrationError
from torchlens.formats.hints import Hints
from torchlens.formats.values import number
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.brown import BrownConrady
from torchlens.models.catalog import PROJECTIONS
from torchlens.models.distortion import Distortion

# A file's cameras by label. Each is built only if chosen, so an odd one does not block the others.
Cameras = dict[str, Callable[[Hints], Camera]]
# Files round their rotations. One that is further than this from orthonormal is something else.
ORTHONORMAL_TOLERANCE = 2e-3


class NotRepresentableError(CalibrationError):
    """The format has no exact equivalent of the camera."""


def build(
    intrinsics: Sequence[float],
    size: Sequence[int],
    terms: Mapping[str, str] | Distortion,
    coefficients: Sequence[float],
    projection: str = "perspective",
    flattening: Sequence[float] = (),
    *,
    origin: float = 0.0,
) -> Camera:
    """``intrinsics`` are fx, fy, cx, cy and maybe skew; ``origin`` is the first pixel's centre in the file."""
    fx, fy, cx, cy, skew = (*intrinsics, 0.0)[:5]
    lens = terms if isinstance(terms, Distortion) else BrownConrady(terms=terms)
    k, flat = (torch.tensor(values, dtype=torch.float64) for values in (coefficients, flattening))
    matrix = [[fx, skew, cx - origin], [0, fy, cy - origin], [0, 0, 1]]
    return Camera(matrix, size, lens.with_coefficients(k), PROJECTIONS[projection](flat))


def pose(name: str, rotation: Sequence[float], translation: Sequence[float] = (0, 0, 0)) -> Poses:
    """Build one pose from a translation, and a rotation vector or a row-major rotation matrix."""
    turn = torch.tensor(rotation, dtype=torch.float64)
    if len(rotation) == 9:
        turn = turn.view(3, 3)
        if (turn @ turn.T - torch.eye(3)).abs().max() > ORTHONORMAL_TOLERANCE or turn.det() < 0:
            raise CalibrationError(f"{name} is not a rotation.")
        turn = rotations.nearest(turn)
    return Poses(turn[None], [translation])


def quaternion_pose(name: str, quaternion: Sequence[float], translation: Sequence[float]) -> Poses:
    """Build one pose from a translation, and a quaternion in the order w, x, y, z."""
    if abs(math.hypot(*quaternion) - 1) > ORTHONORMAL_TOLERANCE:
        raise CalibrationError(f"A quaternion of {name} is not of length 1.")
    return pose(name, rotations.from_quaternion(torch.tensor(quaternion, dtype=torch.float64)).tolist(), translation)


def rigid_pose(name: str, rows: Sequence[float]) -> Poses:
    """Build one pose from a row-major 4 x 4 matrix."""
    if list(rows[12:]) != [0, 0, 0, 1]:
        raise CalibrationError(f"The last row of {name} is not 0 0 0 1.")
    return pose(name, [*rows[:3], *rows[4:7], *rows[8:11]], rows[3:12:4])


def intrinsics(camera: Camera, origin: float = 0.0) -> list[float]:
    """fx, fy, cx and cy, for a format that has no skew."""
    fx, fy, cx, cy, skew = camera.vector()[:5].tolist()
    if skew:
        raise NotRepresentableError(f"it has no skew that the tool would use (the camera's is {skew:.3g})")
    return [fx, fy, cx + origin, cy + origin]


def fitting(camera: Camera, projection: str, terms: Mapping[str, str]) -> list[float] | None:
    """Return the camera's coefficients in the order of ``terms``, if it has that projection and no other term."""
    own = camera.distortion.brown_terms()
    if (
        camera.projection.kind != projection
        or own is None
        or any(v and role not in terms.values() for role, v in own.items())
    ):
        return None
    return [own.get(role, 0.0) for role in terms.values()]


def require_ranges(camera: Camera, ranges: Mapping[str, tuple[float, float]]) -> None:
    """Require each value to be at least its lower bound and less than its upper bound."""
    for name, (low, high) in ranges.items():
        if not low <= (value := camera.values()[name]) < high:
            raise NotRepresentableError(f"its {name} must be from {low:g} to under {high:g}, not {value:.4g}")


def rows_of(matrix: Sequence[float]) -> list[list[float]]:
    """Return the rows of a 3 x 3 matrix that is given as nine numbers."""
    return [list(matrix[start : start + 3]) for start in (0, 3, 6)]


def transposed(matrix: Sequence[float]) -> list[float]:
    """Transpose a 3 x 3 matrix that is given as nine numbers."""
    return [*matrix[::3], *matrix[1::3], *matrix[2::3]]


def named(block: Mapping[Any, Any], names: Sequence[str], optional: Sequence[str] = ()) -> list[float]:
    """Values that a file gives one by one. The optional ones are zero by default."""
    return [number(block.get(name, 0 if name in optional else None), name) for name in names]


def block_of(value: Any, name: str) -> dict[Any, Any]:
    if not isinstance(value, dict) or len(value) > limits.KEYS:
        raise CalibrationError(f"{name} is missing, or is not a block of named values.")
    return value


def no_model(camera: Camera) -> NotRepresentableError:
    own = camera.distortion.brown_terms()
    terms = [name for name, value in zip(camera.distortion.names, camera.distortion.coefficients.tolist()) if value]
    lens = (
        f"the terms {', '.join(terms)}"
        if own is not None and terms
        else "no distortion"
        if own is not None
        else f"the {type(camera.distortion).__name__} distortion"
    )
    return NotRepresentableError(f"it has no model for the {camera.projection.kind} projection with {lens}")
