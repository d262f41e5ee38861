"""The focal length from orthogonal vanishing directions.

Lines stay straight when every ray's z is multiplied by one factor, so straightness cannot tell the focal length. Right
angles can: the factor is the one that makes pairs of an image's vanishing directions orthogonal.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchlens.calibration.lines.fitting import LineFit, axial_focal
from torchlens.calibration.lines.uncertainty import effective_noise
from torchlens.calibration.lines.vanishing import INLIER_SIGMAS, VANISHING, Direction, find_directions
from torchlens.solver import Covariance


@dataclass(frozen=True)
class FocalOptions:
    """When right angles determine the focal length.

    Attributes:
        vote_width: The tolerance of a right angle while the factor is searched for, in degrees.
        max_rival: No other factor may get more than this share of the best one's votes.
        max_std: The focal length is used if its relative standard deviation is under this.
    """

    vote_width: float = 1.0
    max_rival: float = 0.7
    max_std: float = 0.03


FOCAL = FocalOptions()


class MeasuredFocal(NamedTuple):
    focal: float  # in pixels
    std: float
    centre: tuple[float, float]  # the principal point that suits the right angles best


class _Directions(NamedTuple):
    """One direction of each of P pairs."""

    value: np.ndarray  # (P, 3)
    covariance: np.ndarray  # (P, 3, 3)
    by_lens: np.ndarray  # (P, 3, F): the change for one standard deviation along each axis of the lens's covariance
    support: np.ndarray  # (P,)

    @classmethod
    def of(cls, directions: Sequence[Direction], lens_root: np.ndarray) -> "_Directions":
        rows = ((each.value, each.covariance, each.by_lens @ lens_root, each.support) for each in directions)
        return cls(*map(np.array, zip(*rows)))


class _Angles(NamedTuple):
    """The cosines between P pairs of directions at one factor, with their derivatives."""

    cosines: np.ndarray  # (P,)
    variances: np.ndarray  # (P,)
    slopes: np.ndarray  # (P, 1 + F): by the factor's logarithm, and by the lens

    @classmethod
    def at(cls, first: _Directions, second: _Directions, factor: float) -> "_Angles":
        stretch = np.array([1, 1, factor])
        lengths = [np.linalg.norm(each.value * stretch, axis=-1, keepdims=True) for each in (first, second)]
        a, b = first.value * stretch / lengths[0], second.value * stretch / lengths[1]
        cosines = (a * b).sum(-1, keepdims=True)
        variances, slopes = math.radians(VANISHING.built_tolerance) ** 2, 0.0
        for own, gradient in ((first, (b - cosines * a) / lengths[0]), (second, (a - cosines * b) / lengths[1])):
            gradient = gradient * stretch
            variances = variances + np.einsum("pi,pij,pj->p", gradient, own.covariance, gradient)
            by_lens = np.einsum("pi,pif->pf", gradient, own.by_lens)
            slopes = slopes + np.column_stack([gradient[:, 2] * own.value[:, 2], by_lens])
        return cls(cosines[:, 0], np.asarray(variances), np.asarray(slopes))


def _voted_factor(first: _Directions, second: _Directions, limits: tuple[float, float]) -> float | None:
    factors = np.geomspace(*limits, 120)
    width = math.radians(FOCAL.vote_width)
    votes = []
    for factor in factors:
        angles = _Angles.at(first, second, factor)
        variances = angles.variances + width**2
        votes.append(np.exp(-0.5 * angles.cosines**2 / variances) * width / np.sqrt(variances))
    totals = np.array(votes) @ np.minimum(first.support, second.support)
    totals -= totals.min()  # Some pairs are orthogonal at every factor.
    best = int(totals.argmax())
    is_peak = (totals >= np.roll(totals, 1)) & (totals >= np.roll(totals, -1))
    rivals = totals[is_peak & (np.abs(np.log(factors / factors[best])) > 0.1)]
    if best in (0, len(factors) - 1) or (rivals > FOCAL.max_rival * totals[best]).any():
        return None
    return float(factors[best])


def measure_focal(fitted: LineFit, covariance: Covariance, limits: tuple[float, float]) -> MeasuredFocal | None:
    """Return the focal length within ``limits``, or None if the scene does not determine it."""
    layout = fitted.fit.problem.layout
    selection = layout.selection(torch.device("cpu")).numpy()
    variances, axes = np.linalg.eigh(selection @ covariance.shared[0].numpy() @ selection.T)
    lens_root = axes * np.sqrt(variances.clip(0))
    by_image = find_directions(fitted, effective_noise(covariance))
    pairs = [pair for directions in by_image for pair in itertools.combinations(directions, 2)]
    if len(pairs) < 2:
        return None
    first, second = (_Directions.of(side, lens_root) for side in zip(*pairs))
    present = axial_focal(fitted.camera)
    if (factor := _voted_factor(first, second, (limits[0] / present, limits[1] / present))) is None:
        return None

    # Generalised least squares for the factor, together with the lens, which has its own covariance as a prior.
    lens = np.zeros(len(lens_root))
    prior = np.diag([1e-9, *np.ones(len(lens))])
    for slack in np.radians(FOCAL.vote_width * np.array([2, 1, 0.5, 0, 0])):
        angles = _Angles.at(first, second, factor)
        squared = (angles.cosines + angles.slopes[:, 1:] @ lens) ** 2 / (angles.variances + slack**2)
        is_square = squared < INLIER_SIGMAS**2
        weighted = angles.slopes.T * is_square / angles.variances / (1 + squared / INLIER_SIGMAS**2)
        inverse = np.linalg.inv(weighted @ angles.slopes + prior)
        step = -inverse @ weighted @ angles.cosines
        factor, lens = factor * math.exp(step[0].clip(-0.1, 0.1)), step[1:]
    # Any two directions are orthogonal at some factor, so one pair proves nothing.
    if is_square.sum() < 2 or inverse[0, 0] > FOCAL.max_std**2:
        return None
    values = layout.named(fitted.fit.state.shared + torch.from_numpy(lens_root @ lens @ selection))
    return MeasuredFocal(factor * present, factor * present * math.sqrt(inverse[0, 0]), (values["cx"], values["cy"]))


def equidistant_focal(fitted: LineFit) -> float:
    """Return the focal length at which a fisheye is closest to equidistant. Most real ones are within 10% of that."""
    camera = fitted.camera
    rays = camera.unproject(torch.from_numpy(fitted.lines.pixels))[0].numpy()
    radii = np.linalg.norm(fitted.lines.pixels - camera.centre.numpy(), axis=-1)
    factors = np.geomspace(0.6, 1.6, 100)[:, None]
    angles = np.arctan2(np.linalg.norm(rays[:, :2], axis=-1), factors * rays[:, 2])
    focals = factors * axial_focal(camera)
    return float(focals[((focals * angles - radii) ** 2).sum(-1).argmin(), 0])
