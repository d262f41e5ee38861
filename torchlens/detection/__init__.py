"""From photographs to observations: reading images and videos, a finder per target, and measuring through a camera."""

from torchlens.detection.album import Album, Images, find_files
from torchlens.detection.findings import Findings, is_near
from torchlens.detection.images import find_images, is_image, read_image, writable_name, write_image
from torchlens.detection.photographs import Photograph
from torchlens.detection.search import detect
from torchlens.detection.second_look import UNREFINED
from torchlens.detection.survey import first_look
from torchlens.detection.together import in_step, with_common_frames
from torchlens.detection.videos import is_video

__all__ = [
    "UNREFINED",
    "Album",
    "Findings",
    "Images",
    "Photograph",
    "detect",
    "find_files",
    "find_images",
    "first_look",
    "in_step",
    "is_image",
    "is_near",
    "is_video",
    "read_image",
    "with_common_frames",
    "writable_name",
    "write_image",
]
