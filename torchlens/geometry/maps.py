"""Cameras, depths and poses as maps of points. The warps chain them, so that one kernel runs them all."""

from __future__ import annotations  # torch 2.6 cannot compile code that evaluates an inner function's.

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlens.errors import unknown
from torchlens.geometry import rotations
from torchlens.geometry.depth import DEPTH_KINDS, measured, per_range
from torchlens.models import brown
from torchlens.models.identity import identity
from torchlens.models.projections import Perspective
from torchlens.numerics import modes
from torchlens.numerics.maps import Formula, PointMap, common_rows, fixed_map, masked
from torchlens.numerics.points import everywhere, finite


class _PlanePerspective(Perspective):
    """Its rays end on the plane z = 1, which is all that a warp needs."""

    def unflatten(self, x: Tensor, y: Tensor, valid: Tensor, k: Tensor) -> tuple[Tensor, ...]:
        return x, y, x.new_ones(()).expand_as(x), valid


# Only their formulas are used.
_PINHOLE = _PlanePerspective(), brown.BrownConrady([], terms={})


def _project(lenses: Any, derivatives: bool, matrix: Tensor, projection_k: Tensor, k: Tensor) -> Formula:
    (fx, fy, cx, cy, skew), (projection, distortion) = matrix.unbind(), lenses
    distort = distortion.forward_kernel(k, derivatives)

    def formula(x: Tensor, y: Tensor, z: Tensor) -> Sequence[Tensor]:
        x, y, seen = projection.flatten(x, y, z, projection_k)
        x, y, on_branch = distort(x, y)
        valid = seen & on_branch
        u, v = torch.addcmul(torch.addcmul(cx, x, fx), y, skew), torch.addcmul(cy, y, fy)
        return *masked(valid, (u, v)), valid

    return formula


def _unproject(lenses: Any, derivatives: bool, matrix: Tensor, projection_k: Tensor, k: Tensor) -> Formula:
    (fx, fy, cx, cy, skew), (projection, distortion) = matrix.unbind(), lenses
    undistort = distortion.inverse_kernel(k, derivatives)

    def formula(u: Tensor, v: Tensor) -> Sequence[Tensor]:
        is_finite = None  # Without derivatives, NaN just fails to converge, which is cheaper on a CPU.
        if derivatives or not modes.readable_on_cpu(u):
            is_finite = finite((u, v))
            u, v = masked(is_finite, (u, v))
        y = (v - cy) / fy
        x = torch.addcmul(u - cx, y, skew, value=-1) / fx
        if is_finite is not None:
            (x,) = masked(is_finite, (x,), torch.nan)
        return projection.unflatten(*undistort(x, y), projection_k)

    return formula


def of_camera(camera: Any, direction: str, as_pinhole: bool = False) -> PointMap:
    """Return a camera's ``"project"`` or ``"unproject"``.

    With ``as_pinhole`` it is that of the pinhole camera with the same principal point and focal length on the axis,
    and the rays are not of unit length.
    """
    projection, distortion = camera.projection, camera.distortion
    focal, skew, projection_k, k = camera._focal(), camera.skew, projection.checked(), distortion.checked()
    parts = [focal, camera.centre, skew.unsqueeze(-1)]
    if torch.is_grad_enabled() and not modes.exporting():
        # DistributedDataParallel waits for every parameter's gradient, even an empty one's.
        empty = (each for each in (projection_k, k) if each.requires_grad and each.shape[-1] == 0)
        parts += [each.to(focal).view(*skew.shape, 0) for each in empty]
    lenses = [projection] if as_pinhole else [projection, distortion]
    values = torch.cat(parts, -1), *(each.to(focal.device) for each in (projection_k, k)[: len(lenses)])
    formula = _project if direction == "project" else _unproject

    def prepare(derivatives: bool, matrix: Tensor, projection_k: Tensor, *k: Tensor) -> Formula:
        if not as_pinhole:
            return formula((projection, distortion), derivatives, matrix, projection_k, *k)
        scale, one = projection.scale_on_axis(projection_k), matrix.new_ones(())
        matrix = matrix * torch.stack(torch.broadcast_tensors(scale, scale, one, one, scale))
        return formula(_PINHOLE, derivatives, matrix, matrix[:0], matrix[:0])

    def known() -> Hashable | None:
        keys = tuple(identity(each, strict=True) for each in lenses)
        return None if None in keys else (direction, keys)

    rows = common_rows([each.shape[0] for each in values if each.ndim == 2])
    width = 3 if direction == "project" else 2
    return PointMap(prepare, values, known, width, modes.working_dtype(focal, k), rows, (distortion,))


def of_method(camera: Any, direction: str) -> PointMap:
    """Return a map that calls the camera's own method, for a subclass that has replaced it."""

    def formula(*coordinates: Tensor) -> Sequence[Tensor]:
        values, valid = getattr(camera, direction)(torch.stack(coordinates, -1))
        return *values.unbind(-1), valid

    width, dtype = 3 if direction == "project" else 2, modes.working_dtype(camera.focal)
    return PointMap(lambda _: formula, (), lambda: None, width, dtype, common_rows(camera.batch_shape), (camera,))


def along_rays(kind: str) -> PointMap:
    """Return the map from a unit ray and a depth to the point."""
    if kind not in DEPTH_KINDS:
        raise unknown("kind of depth", kind, DEPTH_KINDS)

    def formula(x: Tensor, y: Tensor, z: Tensor, depth: Tensor) -> Sequence[Tensor]:
        share, ahead = per_range(z, kind)
        valid = ahead & measured(depth)
        length = masked(valid, (depth,))[0] / share
        return x * length, y * length, z * length, valid

    return fixed_map(f"along rays by {kind}", formula, 4)


def finite_points() -> PointMap:
    """Return the map that masks the points that are not finite."""

    def formula(x: Tensor, y: Tensor, z: Tensor) -> Sequence[Tensor]:
        valid = x * 0 + y * 0 + z * 0 == 0
        return *masked(valid, (x, y, z)), valid

    return fixed_map("finite points", formula, 3)


def rigid_formula(rotation: Tensor, translation: Tensor | None = None) -> Formula:
    """Return the formula of ``rigid``, for values as columns."""
    if len(rotation) == 3:
        rotation = rotations.to_matrix(rotation.movedim(0, -1)).flatten(-2).movedim(-1, 0)
    entries = rotation.unbind()
    shifts = (rotation.new_zeros(()),) * 3 if translation is None else translation.unbind()

    def formula(*point: Tensor) -> Sequence[Tensor]:
        moved = list(shifts)
        for n, entry in enumerate(entries):
            moved[n // 3] = torch.addcmul(moved[n // 3], entry, point[n % 3])
        return *moved, everywhere(moved[0])

    return formula


def rigid(rotation: Tensor, translation: Tensor | None = None) -> PointMap:
    """Return the map of rotation vectors ``(B, 3)`` or flattened matrices ``(B, 9)``, and translations ``(B, 3)``."""
    values = (rotation,) if translation is None else (rotation, translation)
    dtype = torch.float32 if translation is None else modes.working_dtype(*values)
    return PointMap(lambda _, *own: rigid_formula(*own), values, lambda: "rigid", 3, dtype, rotation.shape[0])
