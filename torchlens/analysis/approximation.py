"""The camera of another model that comes nearest to a given one."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.analysis import directions
from torchlens.analysis.difference import Difference, measure
from torchlens.calibration import CalibrationOptions, ModelLike, as_model, fit_rays
from torchlens.errors import CalibrationError, listed, require_type
from torchlens.geometry.camera import Camera
from torchlens.geometry.framing import same_matrix
from torchlens.numerics.devices import follows_its_inputs
from torchlens.solver import Views

# The fit's grid shares only its corners and middle with the finer one that judges it.
FIT_GRID, CHECK_GRID = (41, 31), (129, 97)
# A perspective model is not asked to follow rays further off the axis than this, in degrees.
PERSPECTIVE_LIMIT = 85.0


class _Parts(NamedTuple):
    camera: Camera
    model: str
    difference: Difference | None


class Approximation(_Parts):
    """A camera that imitates another one. It unpacks into its first three attributes, and printing it states the error.

    Attributes:
        camera: The new camera.
        model: The name of its model.
        difference: How it differs from the original, or None if the two are exactly the same.
        error: The largest difference in pixels where the original has a ray, and was observed if that is known. It is
            infinite if the new camera has no answer for one of those pixels.
        left_out: What the original's file held, and the new format cannot.
    """

    error: float = 0.0
    left_out: tuple[str, ...] = ()

    def __str__(self) -> str:
        left_out = f" Left out: {listed(self.left_out)}." if self.left_out else ""
        if self.difference is None:
            return f"The lens is unchanged.{left_out}" if left_out else "Exact."
        observed = f" Where there were points, the worst is {self.error:.3g} px." * bool(
            self.camera.provenance.observed
        )
        return f"Approximated by {self.model}: {self.difference}.{observed}{left_out}"


@follows_its_inputs
@torch.no_grad()
def approximate(
    camera: Camera,
    model: ModelLike,
    *,
    rotate: bool = False,
    skew: bool = False,
    square_pixels: bool = False,
    fixed: Iterable[str] = (),
) -> Approximation:
    """Fit ``model`` to a camera by least squares over its image, without folding there.

    With ``rotate``, the new camera may also look in a slightly different direction. That often fits
    much better, but every pose must then be rotated by ``difference.rotation``.

    Args:
        camera: The camera to imitate.
        model: A name from ``tl.models.NAMES``, a ``Model``, or your own ``Distortion``.
        rotate: Let the new camera look in a slightly different direction.
        skew: Fit the skew of the pixel grid.
        square_pixels: Keep fx equal to fy.
        fixed: The names of the parameters that keep their default values.

    Returns:
        The new camera, and its difference from the old one in pixels.

    Raises:
        CalibrationError: If too few of the camera's pixels have a ray.
    """
    require_type("camera", camera, Camera)
    return imitate(camera, CalibrationOptions(model, skew, square_pixels, fixed=fixed), rotate)


@follows_its_inputs
@torch.no_grad()
def imitate(camera: Camera, options: CalibrationOptions, rotate: bool, unobserved_weight: float = 1.0) -> Approximation:
    """As ``approximate``, with a weight for the pixels outside the camera's observed region."""
    known, camera = camera.provenance, directions.precise(camera)
    model = as_model(options.model)
    pixels = camera.pixel_grid(*FIT_GRID)
    rays, valid = camera.unproject(pixels)
    # Trapezoid weights make the sum an integral over the image.
    weight = torch.ones_like(rays[..., 0]).masked_fill(~known.was_observed(pixels), unobserved_weight)
    weight[[0, -1]] *= math.sqrt(0.5)
    weight[:, [0, -1]] *= math.sqrt(0.5)
    if model.projection.kind == "perspective":
        valid &= rays[..., 2] > math.cos(math.radians(PERSPECTIVE_LIMIT))
    if valid.sum() < 50:
        raise CalibrationError("Too little of the camera's image has rays to fit another model to.")
    views = Views.from_rays(rays[valid], pixels[valid], weight[valid])
    fit = fit_rays(views, camera.image_size, same_matrix(camera), rotate, replace(options, model=model))
    fitted, rotation = fit.problem.camera_at(fit.state.shared[0]), fit.state.rotation[0, 0]
    fitted.provenance = replace(known, rectification=(), projection=()) if rotate else known
    approximation = Approximation(fitted, model.name, measure(camera, fitted, rotation, CHECK_GRID))
    approximation.error = _worst_error(camera, fitted, rotation)
    return approximation


def _worst_error(camera: Camera, fitted: Camera, rotation: Tensor) -> float:
    """A ray that the fit cannot project is measured the other way round, from the fit's own ray at that pixel."""
    grid = camera.pixel_grid(*CHECK_GRID)
    pixels = torch.cat(
        [grid[fitted.provenance.was_observed(grid)], grid.new_tensor(fitted.provenance.observed).view(-1, 2)]
    )

    def errors(first: Camera, second: Camera, turn: Tensor) -> tuple[Tensor, Tensor]:
        rays, has_ray = first.unproject(pixels)
        moved, seen = second.project(rays @ turn)
        return torch.where(has_ray & seen, (moved - pixels).norm(dim=-1), math.inf), has_ray

    (forwards, is_valid), (backwards, _) = errors(camera, fitted, rotation.T), errors(fitted, camera, rotation)
    return float(torch.where(is_valid, torch.where(forwards.isinf(), backwards, forwards), 0.0).max())
