"""A random lens, for kornia's ``AugmentationSequential``."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from kornia.augmentation import GeometricAugmentationBase2D
from kornia.constants import Resample
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import Model
from torchlens.nn import grids
from torchlens.nn.sampling import Interpolation, filled, sample, sampling_dtype
from torchlens.numerics import modes

Params = dict[str, Tensor]
DEFAULT_RANGES = {"k1": (-0.12, 0.12), "k2": (0.0, 0.02), "p1": (-0.005, 0.005), "p2": (-0.005, 0.005)}
_EDGE_SAMPLES = 9


class RandomLensDistortion(GeometricAugmentationBase2D):
    """A kornia augmentation that distorts each image by a lens of its own, with its masks, keypoints and boxes.

    The input counts as a pinhole's image, whose focal length is its half diagonal. The lens has the same focal length
    on its axis, so under a perspective model k1 is the share by which a corner moves. A keypoint or a box that the lens
    cannot show becomes NaN, so that no later augmentation brings it back. No matrix describes a lens, so
    ``transform_matrix`` is NaN; ``inverse`` works without it.

    Args:
        ranges: (low, high) by coefficient name, drawn uniformly. Other coefficients keep the model's defaults.
        model: Any model's name, such as ``"brown"``, ``"fisheye"`` or ``"eucm"``.
        resample: The interpolation: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
        same_on_batch: Use one lens for the whole batch.
        p: The probability that an image is distorted.
        keepdim: Keep the input's shape, and do not add a batch dimension.
        mask_fill: The class that masks get where the lens shows nothing of the input, such as the index that your loss
            ignores.

    Raises:
        CalibrationError: If ``ranges`` names a coefficient that the model does not have, or is missing for a model that
            has no default.
    """

    mask_fill: float = 0  # Older pickles lack it.

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        model: str = "brown",
        resample: Interpolation = "bilinear",
        same_on_batch: bool = False,
        p: float = 0.5,
        keepdim: bool = False,
        mask_fill: float = 0,
    ) -> None:
        super().__init__(p=p, same_on_batch=same_on_batch, keepdim=keepdim)
        self.model = model
        self.mask_fill = mask_fill
        parts = Model(model)
        names = (*parts.distortion.names, *parts.projection.names)
        defaults = [*parts.distortion.coefficients.tolist(), *parts.projection.coefficients.tolist()]
        if ranges is None and model != "brown":
            raise CalibrationError(f"Give ranges for the coefficients of {model}: {', '.join(names)}.")
        ranges = DEFAULT_RANGES if ranges is None else ranges
        for name in ranges.keys() - set(names):
            raise unknown("coefficient", name, names)
        self.bounds = [tuple(ranges.get(name, (value, value))) for name, value in zip(names, defaults)]
        self.flags = {"resample": Resample.get(resample)}

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> Params:
        low, high = torch.tensor(self.bounds, dtype=torch.float32).view(-1, 2).T
        draws = torch.rand(1 if self.same_on_batch else batch_shape[0], len(low), dtype=low.dtype)
        return {"coefficients": torch.lerp(low, high, draws).expand(batch_shape[0], -1).clone()}

    def compute_transformation(self, input: Tensor, params: Params, flags: dict[str, Any]) -> Tensor:
        return input.new_full((len(input), 3, 3), math.nan)

    def compute_inverse_transformation(self, transform: Tensor) -> Tensor:
        return transform

    def _cameras(self, params: Params, like: Tensor, backwards: bool) -> tuple[Camera, Camera, Tensor]:
        """Return the source camera and the target camera of the warp, and which samples ``(B,)`` it applies to."""
        height, width = params["forward_input_shape"][-2:].tolist()
        k = params["coefficients"].to(like.device, modes.working_dtype(like))
        chosen = params["batch_prob"].to(k.device).view(-1) > 0.5
        if len(k) != len(chosen):  # Before 0.9, kornia draws for the chosen images alone, and may pass only those.
            if len(like) == len(chosen):
                k = k.new_tensor(self.bounds).mean(-1).repeat(len(chosen), 1).index_put((chosen,), k)
            else:
                chosen = chosen[chosen]
        model = Model(self.model)
        count = len(model.distortion.names)
        distortion, projection = model.distortion.with_coefficients(k[:, :count]), model.projection.to(k)
        if k.shape[1] > count:
            projection = projection.with_coefficients(k[:, count:])
        focal = math.hypot(width, height) / 2
        matrix = k.new_tensor([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
        scale = projection.axis_scale().reshape(-1, 1, 1)
        own_matrix = torch.where(matrix.new_tensor([1, 1, 0]) > 0, matrix / scale, matrix)
        ideal = Camera(matrix, (width, height)).requires_grad_(False)
        lens = Camera(own_matrix, (width, height), distortion, projection).requires_grad_(False)
        return (lens, ideal, chosen) if backwards else (ideal, lens, chosen)

    def _images(self, images: Tensor, params: Params, mode: str, fill: float = 0, backwards: bool = False) -> Tensor:
        source, target, chosen = self._cameras(params, images, backwards)
        to_grid = grids.to_grid(source, target._map("unproject"), source._map("project"))
        grid, valid = grids.over_image(to_grid, target.pixel_grid(), sampling_dtype(images, mode != "nearest"))
        warped = sample(images, grid, mode)
        return torch.where(chosen.view(-1, 1, 1, 1), filled(warped, valid, fill) if fill else warped, images)

    def _points(self, points: Tensor, params: Params, backwards: bool) -> Tensor:
        """Return where the points ``(B, ..., 2)`` go, or NaN."""
        source, target, chosen = self._cameras(params, points, backwards)
        rays, has_ray = source.unproject(points)
        pixels, seen = target.project(rays)
        moved = torch.where((has_ray & seen)[..., None], pixels.to(points.dtype), math.nan)
        return torch.where(chosen.view(-1, *[1] * (points.ndim - 1)), moved, points)

    def _keypoints(self, keypoints: Any, params: Params, backwards: bool = False) -> Any:
        data = keypoints.data
        moved = keypoints.clone()
        moved._data = self._points(data if data.ndim == 3 else data[None], params, backwards).view(data.shape)
        return moved

    def _boxes(self, boxes: Any, params: Params, backwards: bool = False) -> Any:
        """Edges bend, so each box becomes the bounds of points along them."""
        corners = boxes.data if boxes.data.ndim == 4 else boxes.data[None]
        moved = boxes.clone()
        shares = torch.linspace(0, 1, _EDGE_SAMPLES).to(corners)[:, None]
        outline = torch.lerp(corners[..., None, :], corners.roll(-1, -2)[..., None, :], shares).flatten(2, 3)
        pixels = self._points(outline, params, backwards)
        valid = ~pixels.isnan()
        low = torch.where(valid, pixels, math.inf).amin(2)
        high = torch.where(valid, pixels, -math.inf).amax(2)
        far = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.bool, device=corners.device)
        bounds = torch.where(far, high[:, :, None], low[:, :, None])
        moved._data = torch.where(bounds.isfinite(), bounds, math.nan).view(boxes.data.shape)
        return moved

    # kornia calls these with arguments that a lens has no use for.

    def apply_transform(self, input: Tensor, params: Params, flags: dict[str, Any], transform: Any = None) -> Tensor:
        return self._images(input, params, flags["resample"].name.lower())

    def apply_transform_mask(self, input: Tensor, params: Params, *_: Any, **__: Any) -> Tensor:
        return self._images(input, params, "nearest", self.mask_fill)

    def apply_transform_keypoint(self, input: Any, params: Params, *_: Any, **__: Any) -> Any:
        return self._keypoints(input, params)

    def apply_transform_box(self, input: Any, params: Params, *_: Any, **__: Any) -> Any:
        return self._boxes(input, params)

    def inverse_inputs(self, input: Tensor, params: Params, flags: dict[str, Any], *_: Any, **__: Any) -> Tensor:
        return self._images(self.transform_tensor(input), params, flags["resample"].name.lower(), backwards=True)

    def inverse_masks(self, input: Tensor, params: Params, *_: Any, **__: Any) -> Tensor:
        masks = self.transform_tensor(input, shape=params["forward_input_shape"], match_channel=False)
        restored = self._images(masks, params, "nearest", self.mask_fill, backwards=True)
        return restored.view(input.shape) if self.keepdim else restored

    def inverse_keypoints(self, input: Any, params: Params, *_: Any, **__: Any) -> Any:
        return self._keypoints(input, params, backwards=True)

    def inverse_boxes(self, input: Any, params: Params, *_: Any, **__: Any) -> Any:
        return self._boxes(input, params, backwards=True)
