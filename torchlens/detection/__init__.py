"""From images to observations: reading photographs and videos, a detector for each target, and sub-pixel refinement."""

from torchlens.detection.arcs import find_arcs, reduction, without_repeats
from torchlens.detection.detections import NOT_THE_TARGET, Detections, is_near
from torchlens.detection.exif import exif_focal, upright
from torchlens.detection.finders.local_mapping import prediction_errors
from torchlens.detection.frame_selection import refuse_repeated_frames, select_common_frames, synchronise_videos
from torchlens.detection.guided_refinement import UNREFINED
from torchlens.detection.image_source import CameraImages, Images, ImageSource, Tile, find_files
from torchlens.detection.images import (
    find_images,
    is_image,
    read_image,
    read_tagged_image,
    to_bytes,
    to_grey,
    writable_name,
    write_image,
)
from torchlens.detection.marker_dots import with_marked_origins
from torchlens.detection.motion import with_velocities
from torchlens.detection.opencv import cv2
from torchlens.detection.photographs import Photograph
from torchlens.detection.rig_layouts import RigLayout, find_layout, is_table, with_intrinsics
from torchlens.detection.search import detect, detect_in_images
from torchlens.detection.target_description import UnknownTarget, short_name
from torchlens.detection.videos import frame_count, frames, is_video, writable_video_name, write_video
