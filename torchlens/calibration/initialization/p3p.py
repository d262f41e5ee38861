"""P3P: the poses, up to four, that put three points on three rays. Nothing here is meant for autograd."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchlens.geometry.transforms import RigidTransform
from torchlens.numerics.polynomials import largest_cubic_root


def _quartic_roots(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """Solve v^4 + a v^3 + b v^2 + c v + d = 0 by Ferrari's method, ``(..., 4)``. A complex root gives its real part."""
    shift = a / 4
    p = b - 6 * shift**2
    q = c - 2 * b * shift + 8 * shift**3
    r = d - c * shift + b * shift**2 - 3 * shift**4
    m = largest_cubic_root(p, p * p / 4 - r, -q * q / 8).clamp(min=0)
    slope = (2 * m).sqrt()
    # This is q / (2 slope), in a form that holds as both go to zero.
    offset = torch.copysign(((m + p / 2) ** 2 - r).clamp(min=0).sqrt(), q)
    roots = []
    for sign in (1, -1):
        half_gap = (-m / 2 - p / 2 - sign * offset).clamp(min=0).sqrt()
        roots += [sign * slope / 2 + half_gap, sign * slope / 2 - half_gap]
    return torch.stack(roots, -1) - shift[..., None]


def _distances(points: Tensor, rays: Tensor) -> Tensor:
    """Return each point's distance along its ray, ``(..., 4, 3)``, by Grunert's quartic (Haralick et al., 1994)."""
    # Side a faces corner 0, and cos_a is the cosine between the rays at its two ends. The same holds for b and c.
    a2, b2, c2 = (points.roll(-1, -2) - points.roll(-2, -2)).square().sum(-1).unbind(-1)
    cos_a, cos_b, cos_c = (rays.roll(-1, -2) * rays.roll(-2, -2)).sum(-1).unbind(-1)
    a, c = a2 / b2, c2 / b2
    less = a - c
    more = a + c
    both = (1 - more) * cos_a * cos_c
    fourth = (less - 1) ** 2 - 4 * c * cos_a**2
    third = 4 * (less * (1 - less) * cos_b - both + 2 * c * cos_a**2 * cos_b)
    second = 2 * (less**2 - 1) + 4 * (less * cos_b) ** 2 + 4 * (1 - c) * cos_a**2 + 4 * (1 - a) * cos_c**2
    second = second - 8 * more * cos_a * cos_b * cos_c
    first = 4 * (2 * a * cos_c**2 * cos_b - less * (1 + less) * cos_b - both)
    constant = (1 + less) ** 2 - 4 * a * cos_c**2
    ratio = _quartic_roots(third / fourth, second / fourth, first / fourth, constant / fourth)

    a2, b2, c2, cos_a, cos_b, cos_c = (each[..., None] for each in (a2, b2, c2, cos_a, cos_b, cos_c))
    one = (b2 / (1 + ratio * (ratio - 2 * cos_b))).sqrt()
    three = one * ratio
    # The second point is at one of two places on its ray, and the third side tells which.
    half_gap = (c2 - one**2 * (1 - cos_c**2)).clamp(min=0).sqrt()
    far = one * cos_c + half_gap
    near = one * cos_c - half_gap
    far_miss, near_miss = ((two * (two - 2 * three * cos_a) + three**2 - a2).abs() for two in (far, near))
    return torch.stack([one, torch.where(far_miss < near_miss, far, near), three], -1)


def _triangle_frame(corners: Tensor) -> Tensor:
    """Return orthonormal rows that are fixed to a triangle."""
    along = normalize(corners[..., 1, :] - corners[..., 0, :], dim=-1, eps=0)
    normal = normalize(torch.linalg.cross(along, corners[..., 2, :] - corners[..., 0, :]), dim=-1, eps=0)
    return torch.stack([along, torch.linalg.cross(normal, along), normal], -2)


def solve_p3p(points: Tensor, rays: Tensor) -> RigidTransform:
    """Return ``(..., 4)`` poses, from points and unit rays ``(..., 3, 3)``.

    Where there are fewer than four solutions, the others are NaN or fit badly.
    """
    camera_points = _distances(points, rays)[..., None] * rays[..., None, :, :]
    rotation = _triangle_frame(camera_points).mT @ _triangle_frame(points)[..., None, :, :]
    return RigidTransform(rotation, camera_points.mean(-2)).about(-points.mean(-2)[..., None, :])
