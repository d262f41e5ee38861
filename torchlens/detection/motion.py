"""Measuring the image velocity of each point in the chosen frames of a video."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchlens.detection import videos
from torchlens.detection.detections import Detections
from torchlens.detection.image_source import frame_names
from torchlens.detection.images import to_grey
from torchlens.detection.tracking import measure_motion
from torchlens.errors import counted

# If more than this share of the frames cannot be tracked, no velocities are used at all.
_MAX_UNTRACKED_SHARE = 0.3
# In a typical frame, a hand changes its velocity by less than this share of it. A cut between stills gives more.
_MAX_VELOCITY_CHANGE = 0.5
# In image diagonals per frame squared. A smaller acceleration can be the tremor of a hand that holds still.
_MAX_TREMOR = 0.005


def with_velocities(detections: Detections) -> Detections:
    """Track the points of each frame that is used. Photographs beside the frames count as still."""
    source = detections.source
    motions: dict[str, np.ndarray | None] = {}
    frames = {name: source.sources[name] for name in detections.used} if source.videos else {}
    for path, video in source.videos.items():
        names = frame_names(frames, path)
        futures: dict[str, Future[np.ndarray | None]] = {}
        with ThreadPoolExecutor(source.workers) as pool:
            waiting = deque[Future[np.ndarray | None]]()
            for number, grey, neighbours in _with_neighbours(path, {each: video.neighbours(each) for each in names}):
                for name in names[number]:
                    futures[name] = pool.submit(_measure, detections, name, grey, neighbours)
                    waiting.append(futures[name])
                while len(waiting) > source.workers:  # This bounds the number of frames in memory.
                    waiting.popleft().result()
        motions |= {name: futures[name].result() if name in futures else None for own in names.values() for name in own}
    if _jumps([each for each in motions.values() if each is not None], detections.size):
        motions = dict.fromkeys(motions)
    untracked = [name for name, each in motions.items() if each is None]
    if len(untracked) > _MAX_UNTRACKED_SHARE * len(motions):
        if all(video.repeats_regularly for video in source.videos.values()):  # It is a slide show of stills.
            return detections
        remark = (
            f"The target could not be tracked around {len(untracked)} of {counted(len(motions), 'frame')}, so no "
            "rolling shutter is fitted. Unless the target was still in each frame, move it more slowly."
        )
        return replace(detections, remarks=(*detections.remarks, remark))
    images = {
        name: image._replace(motion=motions.get(name))
        for name, image in detections.images.items()
        if name not in untracked
    }
    notes = [f"Left out {counted(len(untracked), 'frame')} whose motion could not be measured."] if untracked else []
    return replace(detections, images=images, notes=(*detections.notes, *notes))


def _jumps(motions: Sequence[np.ndarray], size: tuple[int, int]) -> bool:
    """Return whether the target jumps between frames, as in a slide show. The tracked velocities are then wrong."""
    if not motions:
        return False
    speed = np.median([np.abs(each[:, :2]).mean() for each in motions])
    acceleration = np.median([np.abs(each[:, 2:]).mean() for each in motions])
    return bool(acceleration > max(_MAX_VELOCITY_CHANGE * speed, _MAX_TREMOR * np.hypot(*size)))


def _with_neighbours(
    path: Path, neighbours: Mapping[int, Mapping[int, float]]
) -> Iterator[tuple[int, np.ndarray, dict[float, np.ndarray]]]:
    """Yield each wanted frame with its neighbours by their times, in one pass over the video."""
    spans = {number: [number, *others] for number, others in neighbours.items()}
    pending = deque(sorted(spans))
    kept: dict[int, np.ndarray] = {}
    for number, frame in videos.frames(path, {each for span in spans.values() for each in span}):
        kept[number] = to_grey(frame)
        while pending and max(spans[pending[0]]) <= number:
            middle = pending.popleft()
            if middle in kept:
                yield (
                    middle,
                    kept[middle],
                    {time: kept[each] for each, time in neighbours[middle].items() if each in kept},
                )
        first_needed = min(spans[pending[0]]) if pending else number + 1
        kept = {each: grey for each, grey in kept.items() if each >= first_needed}


def _measure(detections: Detections, name: str, grey: np.ndarray, others: dict[float, np.ndarray]) -> np.ndarray | None:
    image = detections.images[name]
    assert image.detection is not None
    seen = image.detection.seen
    frames = {time: detections.source.tile.of(each) for time, each in {0.0: grey, **others}.items()}
    turned = {time: np.ascontiguousarray(image.in_sensor_orientation(each)) for time, each in frames.items()}
    found = measure_motion(turned.pop(0.0), turned, image.detection.pixels[seen])
    if found is None:
        return None
    motion = np.zeros((len(seen), 4))
    motion[seen] = found
    return motion
