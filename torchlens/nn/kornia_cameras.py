"""Cameras to and from kornia's. Both directions keep the graph."""

from typing import Any

import torch

from torchlens.errors import CalibrationError, require_type
from torchlens.geometry.camera import Camera
from torchlens.geometry.intrinsics import matrix_of
from torchlens.models.brown import BrownConrady, opencv_terms, radial_terms
from torchlens.numerics import modes

_LAYOUTS: tuple[tuple[str, str, dict[str, str]], ...] = (
    ("PINHOLE", "perspective", {}),
    ("BROWN_CONRADY", "perspective", opencv_terms(8)),
    ("KANNALA_BRANDT_K3", "equidistant", radial_terms(4)),
)


def to_kornia(camera: Camera) -> Any:
    """Return the same camera as a ``kornia.sensors.camera.CameraModel``.

    Args:
        camera: A pinhole, a Brown-Conrady lens with up to 8 terms, or a Kannala-Brandt fisheye.

    Raises:
        CalibrationError: If the camera has a skew, or another model.
    """
    require_type("camera", camera, Camera)
    from kornia.image import ImageSize
    from kornia.sensors.camera import CameraModel, CameraModelType

    lens = camera.distortion
    values = camera.vector()
    if isinstance(lens, BrownConrady) and not (modes.readable(values) and camera.skew.any()):
        for name, projection, terms in _LAYOUTS:
            if projection == camera.projection.kind and set(lens.roles) <= set(terms.values()):
                own = dict(zip(lens.roles, values[..., 5:].unbind(-1)))
                columns = [
                    *values[..., :4].unbind(-1),
                    *(own.get(role, values[..., 0] * 0) for role in terms.values()),
                ]
                return CameraModel(ImageSize(*camera.image_size[::-1]), CameraModelType[name], torch.stack(columns, -1))
    raise CalibrationError(
        "kornia's cameras have no skew, and no terms beyond opencv8's or fisheye's. "
        "tl.analysis.approximate(camera, 'opencv8') fits one that they support."
    )


def from_kornia(camera: Any, coefficients: Any = None) -> Camera:
    """Return the camera of one of kornia's. A ``PinholeCamera``'s extrinsics are not part of the result.

    Args:
        camera: A ``kornia.sensors`` camera, or a ``kornia.geometry.PinholeCamera``.
        coefficients: For a ``PinholeCamera``, the distortion coefficients in OpenCV's order.

    Raises:
        CalibrationError: If it is neither, or if the image sizes in a batch differ.
    """
    from kornia.geometry.camera import PinholeCamera

    if isinstance(camera, PinholeCamera):
        sizes = torch.stack([camera.width, camera.height], -1).unique(dim=0)
        if len(sizes) > 1:
            raise CalibrationError("A batch of cameras shares one image size, but these differ.")
        return Camera.from_opencv(camera.camera_matrix, coefficients, sizes[0].tolist())
    if coefficients is not None or "Z1" not in type(getattr(camera, "projection", None)).__name__:
        raise CalibrationError(
            "Expected a perspective kornia.sensors camera alone, or a PinholeCamera and its coefficients."
        )
    params = camera.params
    return Camera.from_opencv(
        matrix_of(torch.nn.functional.pad(params[..., :4], (0, 1))),
        params[..., 4:],
        (int(camera.width), int(camera.height)),
        fisheye=params.shape[-1] == 8,
    )
