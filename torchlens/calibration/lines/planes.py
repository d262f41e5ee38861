"""The plane through the rays of each curve, and the joining of curves that share a plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchlens.data.curves import Curves
from torchlens.geometry.camera import Camera

# From pixels (N, 2) to unit rays (N, 3), and which of them exist.
Unprojection = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class JoiningOptions:
    """When two curves are pieces of one line.

    Attributes:
        max_angle: Between their planes, in degrees.
        max_gap: Between their ends, as a multiple of the length that the two cover.
        passes: Each pass joins pairs, so a line has at most two to this power pieces.
        rim_angle: A curve that is this many degrees off the axis all along may be the rim of a fisheye's image.
    """

    max_angle: float = 4.0
    max_gap: float = 1.5
    passes: int = 6
    rim_angle: float = 82.0


JOINING = JoiningOptions()


def unprojection(camera: Camera) -> Unprojection:
    def unproject(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rays, valid = camera.unproject(torch.from_numpy(pixels))
        return rays.detach().numpy(), valid.numpy()

    return unproject


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", first, second)


def _squared_errors(moments: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return np.einsum("ci,cij,cj->c", normals, moments, normals).clip(0)


class Planes(NamedTuple):
    """The best plane of each of C curves."""

    rays: np.ndarray  # (N, 3)
    moments: np.ndarray  # (C, 3, 3): as a quadratic form of a plane's normal, the sum of the squared errors in pixels
    axes: np.ndarray  # (C, 3, 3): an orthonormal basis, whose last column is the normal
    errors: np.ndarray  # (C,): the RMS distance from the plane's image, in pixels; infinite if a point has no ray

    @classmethod
    def of(cls, curves: Curves, unproject: Unprojection) -> "Planes":
        both, valid = unproject(np.concatenate([curves.pixels, curves.pixels + 0.5 * curves.normals]))
        rays, beside = np.split(both, 2)
        rough = np.cross(rays[curves.first], rays[curves.first + curves.counts // 2])
        rough /= np.linalg.norm(rough, axis=-1, keepdims=True).clip(1e-15)
        radians_per_pixel = np.abs(2 * _dot(beside - rays, rough[curves.owner])).clip(1e-7)
        scaled = rays / radians_per_pixel[:, None]
        moments = curves.sum(scaled[:, :, None] * scaled[:, None])
        axes = np.linalg.eigh(moments)[1][..., ::-1]
        axes = axes * np.where(_dot(axes[..., 2], rough) < 0, -1, 1)[:, None, None]
        errors = np.sqrt(curves.sum(_dot(scaled, axes[curves.owner, :, 2]) ** 2) / (curves.counts - 2))
        is_whole = ~curves.maximum(~np.logical_and(*np.split(valid, 2)))
        return cls(rays, moments, axes, np.where(is_whole, errors, np.inf))

    def follows_the_rim(self, curves: Curves) -> np.ndarray:
        """A rim at 90 degrees lies in a plane, as a straight line does."""
        return curves.maximum(self.rays[:, 2]) < math.cos(math.radians(JOINING.rim_angle))


@dataclass
class _Group:
    """The curves of one image while they are joined. Each line is held by its first piece."""

    moments: np.ndarray
    normals: np.ndarray
    counts: np.ndarray
    starts: np.ndarray  # rays
    ends: np.ndarray
    covered: np.ndarray  # radians

    def best_pairs(self, lines: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the earlier and the later line of the pairs to join, and their common normals."""
        rough = self.normals[lines].astype(np.float32)
        a, b = (lines[each] for each in np.nonzero(rough @ rough.T > math.cos(math.radians(JOINING.max_angle))))
        gaps = np.arctan2(
            _dot(np.cross(self.ends[a], self.starts[b]), self.normals[a]), _dot(self.ends[a], self.starts[b])
        )
        is_near = (a != b) & (gaps > 0) & (gaps < JOINING.max_gap * (self.covered[a] + self.covered[b]))
        a, b, gaps = a[is_near], b[is_near], gaps[is_near]
        normals = np.linalg.eigh(self.moments[a] + self.moments[b])[1][..., 0]
        normals *= np.sign(_dot(normals, self.normals[a]))[:, None]
        fits = np.ones(len(a), bool)
        for own in (a, b):
            rise = _squared_errors(self.moments[own], normals) - _squared_errors(self.moments[own], self.normals[own])
            fits &= rise < self.counts[own] * tolerance**2
        taken: set[int] = set()
        chosen = []
        for pair in np.flatnonzero(fits)[np.argsort(gaps[fits])].tolist():
            if a[pair] not in taken and b[pair] not in taken:
                taken |= {a[pair], b[pair]}
                chosen.append(pair)
        return a[chosen], b[chosen], normals[chosen]

    def absorb(self, a: np.ndarray, b: np.ndarray, normals: np.ndarray) -> None:
        for total in (self.moments, self.counts, self.covered):
            total[a] += total[b]
        self.normals[a], self.ends[a] = normals, self.ends[b]


def join_collinear(curves: Curves, unproject: Unprojection, tolerance: float) -> Curves:
    """Join the curves whose common plane moves neither by more than ``tolerance`` pixels.

    Only edges with the darker side on the same hand are joined. Blur and gamma shift an edge towards its darker side,
    which does not bend a line as long as all its pieces shift the same way.
    """
    planes = Planes.of(curves, unproject)
    starts, ends = planes.rays[curves.first], planes.rays[curves.last]
    # The first and last points are means, so the edge reaches half a step beyond each.
    covered = np.arccos(_dot(starts, ends).clip(-1, 1)) * curves.counts / (curves.counts - 1)
    group = _Group(planes.moments.copy(), planes.axes[..., 2].copy(), curves.counts.copy(), starts, ends, covered)
    pieces = {curve: [curve] for curve in range(len(curves))}
    is_straight = planes.errors < 2 * tolerance
    for image in np.unique(curves.image):
        lines = np.flatnonzero(is_straight & (curves.image == image))
        for _ in range(JOINING.passes):
            a, b, normals = group.best_pairs(lines, tolerance)
            if len(a) == 0:
                break
            group.absorb(a, b, normals)
            lines = np.setdiff1d(lines, b)
            for first, second in zip(a.tolist(), b.tolist()):
                pieces[first] += pieces.pop(second)
    heads = np.array(list(pieces), int)
    ordered = curves.select(np.array([piece for line in pieces.values() for piece in line], int))
    joined = Curves(ordered.pixels, group.counts[heads], curves.image[heads], curves.noise[heads])
    return replace(joined, noise=np.sqrt(joined.mean(ordered.noise[ordered.owner] ** 2)))
