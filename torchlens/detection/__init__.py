"""From photographs to observations: reading images, and a finder per target."""

from torchlens.detection.images import find_images, is_image, read_image, write_image
from torchlens.detection.search import detect

__all__ = ["detect", "find_images", "is_image", "read_image", "write_image"]
