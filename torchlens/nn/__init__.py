"""Layers for networks: image warps, view synthesis, an augmentation, and calibration itself."""

from typing import TYPE_CHECKING, Any

from torchlens.nn.calibrate import Calibrate
from torchlens.nn.kornia_cameras import from_kornia, to_kornia
from torchlens.nn.rectify import Rectify
from torchlens.nn.reproject import Reproject
from torchlens.nn.warps import Distort, Undistort, Warp

if TYPE_CHECKING:
    from torchlens.nn.augmentation import RandomLensDistortion

__all__ = [
    "Calibrate",
    "Distort",
    "RandomLensDistortion",
    "Rectify",
    "Reproject",
    "Undistort",
    "Warp",
    "from_kornia",
    "to_kornia",
]


def __getattr__(name: str) -> Any:
    if name == "RandomLensDistortion":  # Its base class costs an import of kornia.
        from torchlens.nn.augmentation import RandomLensDistortion

        return RandomLensDistortion
    raise AttributeError(f"module 'torchlens.nn' has no attribute {name!r}")
