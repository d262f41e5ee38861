"""The uncertainty of a lens from lines: a jackknife over lines and images, and the error that it implies in pixels."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.calibration.lines.fitting import LineFit
from torchlens.calibration.uncertainty import MODEL_UNCERTAINTY, Rival, pixel_jacobians
from torchlens.geometry.camera import Camera
from torchlens.solver import Covariance, Groups, estimate_covariance, jackknife_covariance

# The uncertainty is summarised over the pixels up to this angle from the axis. Beyond it a fisheye's image may end.
MAX_FIELD_ANGLE = math.radians(80)
# Lines that are near one another and alike in direction often belong to one object, and so share its errors.
_CELLS, _DIRECTIONS = 3, 2
_MIN_GROUPS = 4


def _groupings(fitted: LineFit) -> list[np.ndarray]:
    """Return each line's label when lines are resampled one by one, by the part of the image, and by the image."""
    lines = fitted.lines
    middles = lines.mean(lines.pixels)
    columns, rows = (_CELLS * (middles - middles.min(0)) / (np.ptp(middles, axis=0) + 1)).astype(int).T
    is_steep = np.abs(lines.pixels[lines.last] - lines.pixels[lines.first]).argmax(-1)
    return [np.arange(len(lines)), (rows * _CELLS + columns) * _DIRECTIONS + is_steep, lines.image]


def lens_covariance(fitted: LineFit, prior_noise: float) -> Covariance:
    """Return the covariance of the resampling that gives the largest one."""
    fit = fitted.fit
    noise = estimate_covariance(fit)
    # Each point has one residual here, and each line two unknowns.
    freedom = int((fit.problem.views.weight > 0).sum()) - 2 * len(fitted.lines) - len(fit.problem.layout.columns)
    variance = (fit.equations.view_costs.sum(1) / max(freedom, 1)).clamp(min=1e-18)
    unit = fit.problem.layout.selection(variance.device).T @ noise.root
    noise = noise._replace(shared=unit @ unit.mT * variance, noise_variance=variance)
    estimates = [noise]
    for labels in _groupings(fitted):
        names, numbers = np.unique(labels, return_inverse=True)
        if len(names) >= _MIN_GROUPS:
            estimates.append(jackknife_covariance(fit, noise, Groups(torch.from_numpy(numbers), len(names))))
    largest = max(estimates, key=lambda each: each.inflation)
    # The priors were weighted for this noise. With less, they would seem to determine more than they do.
    shortfall = max(prior_noise**2 / float(variance) / largest.inflation, 1.0)
    return largest._replace(shared=largest.shared * shortfall)


def effective_noise(covariance: Covariance) -> float:
    """Return the noise in pixels, increased for the errors that the points of a line share."""
    return math.sqrt(float(covariance.noise_variance) * covariance.inflation)


def image_pixels(camera: Camera) -> Tensor:
    """Return a grid ``(N, 2)`` over the part of the image that the uncertainty is summarised for."""
    pixels = camera.pixel_grid(25, 19).flatten(0, 1)
    rays, valid = camera.unproject(pixels)
    return pixels[valid & (rays[:, 2] > math.cos(MAX_FIELD_ANGLE))]


def _homography_jacobian(by_rotation: Tensor, rays: Tensor) -> Tensor:
    """Return the Jacobian ``(N, 2, 9)`` of the rays' pixels by a matrix that multiplies the rays."""
    by_ray = torch.linalg.cross(by_rotation, rays[:, None].expand_as(by_rotation))
    return (by_ray[..., None] * rays[:, None, None]).flatten(2)


def _after_homography(errors: Tensor, by_homography: Tensor, anchors: int) -> Tensor:
    """Remove from ``errors`` ``(N, 2, K)`` the homography that best explains them at the first points."""
    inverse = torch.linalg.pinv(by_homography[:anchors].flatten(0, 1), rtol=1e-9)
    return errors - by_homography @ (inverse @ errors[:anchors].flatten(0, 1))


def homography_errors(camera: Camera, pixels: Tensor, rays: Tensor, anchors: int | None = None) -> Tensor:
    """Return how far ``camera`` projects other ``rays`` ``(N, 3)`` from their ``pixels``, after the best homography.

    Lines cannot tell two cameras apart that differ only by one. It is fitted to the first ``anchors`` points.
    """
    own, has_ray = camera.unproject(pixels)
    anchors = len(pixels) if anchors is None else anchors
    # The linear estimate makes each mapped ray parallel to the camera's own.
    across = (torch.eye(3).to(own) - own[:, :, None] * own[:, None]) * has_ray[:, None, None]
    design = (across[..., None] * rays[:, None, None])[:anchors].reshape(-1, 9)
    mapped = rays @ torch.linalg.eigh(design.T @ design)[1][:, 0].view(3, 3).T
    mapped = torch.nn.functional.normalize(mapped * (mapped * own)[:anchors].sum().sign(), dim=-1)
    projected, valid = camera.project(mapped)
    by_homography = _homography_jacobian(pixel_jacobians(camera, mapped)[1], mapped).nan_to_num()
    errors = torch.where(valid[:, None], projected - pixels, 0.0)[..., None]
    errors = _after_homography(errors, by_homography * valid[:, None, None], anchors)
    return torch.where(valid, errors.norm(dim=(1, 2)), torch.inf)


def _squared_distances(camera: Camera, other: Camera, pixels: Tensor, anchors: int) -> Tensor:
    """Return how far two cameras differ at the pixels, after the best homography. It is zero where one has no ray."""
    rays, has_ray = other.unproject(pixels)
    distances = homography_errors(camera, pixels[has_ray], rays[has_ray], int(has_ray[:anchors].sum()))
    return torch.zeros_like(pixels[:, 0]).masked_scatter(has_ray, distances.nan_to_num(posinf=0.0).square())


def _variance(lens: Rival, pixels: Tensor, anchors: int) -> Tensor:
    rays, has_ray = lens.camera.unproject(pixels)
    by_parameters, by_rotation = (
        part.nan_to_num() * has_ray[:, None, None] for part in pixel_jacobians(lens.camera, rays)
    )
    jacobian = _after_homography(by_parameters, _homography_jacobian(by_rotation, rays), anchors)
    variance = ((jacobian @ lens.covariance) * jacobian).sum((1, 2))
    return torch.where(has_ray, variance, variance.max())


class LensUncertainty(NamedTuple):
    """The selected lens, and other fits that show what its covariance leaves out.

    A jackknife keeps the choice of lines as it is. But a lens chooses the edges that it makes straight, and so confirms
    itself. The fits ``unconstrained`` and ``halves`` have each made their own choice.
    """

    selected: Rival
    flexible: Rival  # it has the terms that the selected model may lack
    unconstrained: Camera  # the flexible lens before any lines were held parallel
    halves: tuple[Camera, ...]  # the same from each half of the images, or none

    def at(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the RMS error to expect at pixels ``(N, 2)`` after the best homography, and which have rays."""
        camera = self.selected.camera
        anchors = image_pixels(camera)
        given = torch.cat([anchors, pixels]), len(anchors)
        variances = [
            _variance(self.selected, *given),
            _variance(self.flexible, *given) + _squared_distances(camera, self.flexible.camera, *given),
            _squared_distances(camera, self.unconstrained, *given) / MODEL_UNCERTAINTY.alternative_factor**2,
        ]
        if self.halves:  # Their geometric mean stays small if one half merely has few lines.
            first, second = (_squared_distances(camera, half, *given) for half in self.halves)
            variances.append((first * second).sqrt())
        valid = camera.unproject(pixels)[1]
        return torch.where(valid, torch.stack(variances).amax(0)[len(anchors) :].sqrt(), 0.0), valid
