"""Choosing the frames of videos that are sharp and show the target in different places, the same for every camera."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchlens.detection.detections import Detections
from torchlens.detection.image_source import ImageSource, shortlist
from torchlens.detection.videos import Video
from torchlens.errors import CalibrationError, counted, listed


@dataclass(frozen=True)
class FrameSelectionOptions:
    """Which frames are used.

    Attributes:
        max_frames: The most frames that are used, for each camera.
        min_sharpness: A frame is too blurred under this share of the upper quartile of the sharpness.
        min_motion: Two frames are duplicates unless the target's outline moves by this share of the diagonal.
        max_drift: In frames. Different frame rates may take a rig's videos this far out of step by their end.
        still_speed: In pixels per frame. For a slower target it does not matter exactly when a frame was taken.
    """

    max_frames: int = 40
    min_sharpness: float = 0.7
    min_motion: float = 0.015
    max_drift: float = 0.25
    still_speed: float = 0.2


FRAME_SELECTION = FrameSelectionOptions()
_ADVICE = "Record all cameras at one constant frame rate, or give photographs of a target that is held still."
# The target's outline is described by its extent in eight directions.
_DIRECTIONS = np.stack([function(np.arange(8) * (np.pi / 4)) for function in (np.cos, np.sin)])
# One camera's sharp frames by name, each with its relative sharpness and the outline of the target.
_SharpFrames = dict[str, tuple[float, np.ndarray]]


def synchronise_videos(sources: Mapping[str, ImageSource]) -> dict[str, ImageSource]:
    """Search the frames of the same numbers in every camera's n-th video. Refuse videos that cannot stay in step."""
    sources = dict(sources)
    videos = {name: list(source.videos) for name, source in sources.items()}
    for index in range(max(map(len, videos.values()), default=0)):
        together = {name: paths[index] for name, paths in videos.items() if index < len(paths)}
        _require_one_frame_rate({path: sources[name].videos[path] for name, path in together.items()})
        total = dict[int, float]()
        for name, path in together.items():
            sharpness = sources[name].videos[path].sharpness
            typical = float(np.median(list(sharpness.values()))) + 1e-9
            total |= {number: total.get(number, 0.0) + value / typical for number, value in sharpness.items()}
        for name, path in together.items():
            sources[name] = sources[name].with_frames(path, shortlist(dict(sorted(total.items()))))
    return sources


def _require_one_frame_rate(videos: Mapping[Path, Video]) -> None:
    if len(videos) < 2:
        return
    rates = {
        path: video.frame_rate for path, video in videos.items() if video.frame_rate and not video.repeats_regularly
    }
    length = min(video.length for video in videos.values())
    if rates and (max(rates.values()) / min(rates.values()) - 1) * length > FRAME_SELECTION.max_drift:
        named = listed(f"{path} has {rate:.5g}" for path, rate in rates.items())
        raise CalibrationError(f"The videos have different frame rates: {named} frames per second. {_ADVICE}")


def refuse_repeated_frames(camera: Detections) -> None:
    """Refuse a rig's video of a moving target if it was converted from a lower frame rate. A slide show is fine."""
    speeds = [np.abs(image.motion[:, :2]).mean() for image in camera.images.values() if image.motion is not None]
    if not speeds or np.median(speeds) < FRAME_SELECTION.still_speed:
        return
    for path, video in camera.source.videos.items():
        if video.repeats_regularly:
            raise CalibrationError(
                f"{path} has repeated frames ({video.repeats} of {video.length}), so it was converted from a lower "
                f"frame rate, and the time of each frame is unknown. {_ADVICE}"
            )


def select_common_frames(
    cameras: Mapping[str, Detections], frames: Mapping[str, Mapping[str, str]]
) -> dict[str, Detections]:
    """Keep only the chosen frames of each video. ``frames`` names each image's frame; a single camera needs none."""
    filmed = {name: each for name, each in cameras.items() if each.source.videos}
    names = {name: frames.get(name) or {view: view for view in each.images} for name, each in filmed.items()}
    sharp = {name: _sharp_frames(each, names[name]) for name, each in filmed.items()}
    chosen = _distinct_frames(list(sharp.values()))
    selected = dict(cameras)
    for name, camera in filmed.items():
        kept = chosen & sharp[name].keys()
        is_frame = camera.source.is_frame
        images = {view: each for view, each in camera.images.items() if names[name][view] in kept or not is_frame(view)}
        length = counted(sum(video.length for video in camera.source.videos.values()), "frame")
        note = f"Chose {len(kept)} of {length}, which are sharp and show the target in different places."
        selected[name] = replace(camera, images=images, notes=(*camera.notes, note))
    return selected


def _sharp_frames(camera: Detections, frames: Mapping[str, str]) -> _SharpFrames:
    found: _SharpFrames = {}
    for name, image in camera.images.items():
        if image.detection is not None and camera.source.is_frame(name):
            outline = (image.detection.pixels[image.detection.seen] @ _DIRECTIONS).max(0) / math.hypot(*camera.size)
            found[frames[name]] = image.sharpness, outline
    usual = max(float(np.percentile([value for value, _ in found.values()] or [1.0], 75)), 1e-300)
    least = FRAME_SELECTION.min_sharpness * usual
    return {frame: (value / usual, outline) for frame, (value, outline) in found.items() if value >= least}


def _distinct_frames(cameras: Sequence[_SharpFrames]) -> set[str]:
    """Of each group of frames that show the target in one place, return the one that most cameras see most sharply."""

    def quality(frame: str) -> tuple[int, float]:
        sharpness = [camera[frame][0] for camera in cameras if frame in camera]
        return len(sharpness), sum(sharpness)

    frames = sorted(dict.fromkeys(frame for camera in cameras for frame in camera), key=quality, reverse=True)
    motion = np.full((len(frames), len(frames)), np.nan)
    for camera in cameras:
        outlines = np.array([camera[frame][1] if frame in camera else _DIRECTIONS[0] * np.nan for frame in frames])
        motion = np.fmax(motion, np.abs(outlines[:, None] - outlines).max(-1, initial=0))
    min_motion = FRAME_SELECTION.min_motion
    most = FRAME_SELECTION.max_frames * len(cameras)
    chosen: list[int] = []
    while True:
        denser, chosen = chosen, []
        for index in range(len(frames)):
            if not (motion[index, chosen] < min_motion).any():
                chosen.append(index)
        if len(chosen) <= most:
            spare = sorted(set(denser) - set(chosen), key=lambda index: -np.nanmin([np.inf, *motion[index, chosen]]))
            return {frames[index] for index in (chosen + spare)[:most]}
        min_motion *= 1.1
