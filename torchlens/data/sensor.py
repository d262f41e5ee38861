"""A sensor model: vignetting, blur, gamma, noise and JPEG compression."""

import io
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.models.coefficients import whole_number


@dataclass(frozen=True)
class Sensor:
    """The effects that are applied to a rendered image. ``VirtualCamera.render`` describes the fields."""

    vignetting: float
    gamma: float
    noise: float
    jpeg: int | None

    def __post_init__(self) -> None:
        if not 0 <= self.vignetting < 1:
            raise CalibrationError(f"vignetting is a share from 0 to under 1, not {self.vignetting}.")
        if self.jpeg is not None:
            whole_number("jpeg", self.jpeg, 1, 100)

    def capture(self, light: Tensor, blur: float, generator: torch.Generator) -> np.ndarray:
        if self.vignetting:
            light = light * _falloff(light.shape, self.vignetting)
        if blur > 0:
            light = _blurred(light, blur)
        if self.gamma != 1:
            light = 255 * (light / 255).clamp(min=0) ** (1 / self.gamma)
        levels = light + self.noise * torch.randn(light.shape, generator=generator)
        image = levels.round().clamp(0, 255).to(torch.uint8).numpy()
        return image if self.jpeg is None else _compressed(image, self.jpeg)


def _falloff(shape: torch.Size, loss: float) -> Tensor:
    """The fourth power of a cosine, scaled to lose that share at the corners."""
    down, across = ((torch.arange(side) - (side - 1) / 2).square() for side in shape)
    radius2 = down[:, None] + across
    return (1 + ((1 - loss) ** -0.5 - 1) * radius2 / radius2.max()) ** -2


def _blurred(image: Tensor, sigma: float) -> Tensor:
    reach = math.ceil(3 * sigma)
    kernel = torch.softmax(-0.5 * (torch.arange(-reach, reach + 1) / sigma) ** 2, 0).tolist()
    for _ in range(2):
        padded = torch.nn.functional.pad(image[None], (reach, reach), mode="replicate")[0]
        image = sum((w * padded[:, n : n + image.shape[1]] for n, w in enumerate(kernel)), image * 0).T
    return image


def _compressed(image: np.ndarray, quality: int) -> np.ndarray:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=int(quality))
    return np.array(Image.open(file))
