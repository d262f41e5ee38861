"""The camera of another model that comes nearest to a given one."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch

from torchlens.analysis import directions
from torchlens.analysis.difference import Difference, measure
from torchlens.calibration import CalibrationOptions, ModelLike, as_model, fit_rays
from torchlens.errors import CalibrationError, require_type
from torchlens.geometry.camera import Camera
from torchlens.geometry.framing import same_matrix
from torchlens.numerics.devices import follows_its_inputs
from torchlens.solver import Views

# The fit's grid shares only its corners and middle with the finer one that judges it.
FIT_GRID, CHECK_GRID = (41, 31), (129, 97)
# A perspective model is not asked to follow rays further off the axis than this, in degrees.
PERSPECTIVE_LIMIT = 85.0


class Approximation(NamedTuple):
    """A camera that imitates another one. Printing it states the error.

    Attributes:
        camera: The new camera.
        model: The name of its model.
        difference: How it differs from the original, or None if the two are exactly the same.
    """

    camera: Camera
    model: str
    difference: Difference | None

    def __str__(self) -> str:
        return "Exact." if self.difference is None else f"Approximated by {self.model}: {self.difference}."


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
    camera = directions.precise(camera)
    model = as_model(model)
    pixels = camera.pixel_grid(*FIT_GRID)
    rays, valid = camera.unproject(pixels)
    # Trapezoid weights make the sum an integral over the image.
    weight = torch.ones_like(rays[..., 0])
    weight[[0, -1]] *= math.sqrt(0.5)
    weight[:, [0, -1]] *= math.sqrt(0.5)
    if model.projection.kind == "perspective":
        valid &= rays[..., 2] > math.cos(math.radians(PERSPECTIVE_LIMIT))
    if valid.sum() < 50:
        raise CalibrationError("Too little of the camera's image has rays to fit another model to.")
    views = Views.from_rays(rays[valid], pixels[valid], weight[valid])
    options = CalibrationOptions(model, skew, square_pixels, fixed=fixed)
    fit = fit_rays(views, camera.image_size, same_matrix(camera), rotate, options)
    fitted = fit.problem.camera_at(fit.state.shared[0])
    return Approximation(fitted, model.name, measure(camera, fitted, fit.state.rotation[0, 0], CHECK_GRID))
