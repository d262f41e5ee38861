"""The images of one camera, from files, videos or arrays. They are read a few at a time, as often as needed."""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from torchlens.detection import videos
from torchlens.detection.images import find_images, is_image, read_image, to_grey
from torchlens.detection.videos import Video
from torchlens.errors import CalibrationError, counted
from torchlens.files import PathLike, natural_order
from torchlens.models.coefficients import whole_number

MAX_WORKERS = 8
# The target is searched for in at most this many frames of each video.
MAX_SEARCHED_FRAMES = 160
Images = PathLike | Iterable[Any]
T = TypeVar("T")


class VideoFrame(NamedTuple):
    video: Path
    number: int


def shortlist(sharpness: Mapping[int, float]) -> list[int]:
    """Split a video into equal parts, and return the number of the sharpest frame of each."""
    parts = np.array_split(list(sharpness), max(min(MAX_SEARCHED_FRAMES, len(sharpness)), 1))
    return [max(part.tolist(), key=sharpness.__getitem__) for part in parts if len(part)]


def frame_names(sources: Mapping[str, object], video: Path) -> dict[int, list[str]]:
    """Return the names of a video's frames, by their numbers. A frame with several boards has several names."""
    names: dict[int, list[str]] = {}
    for name, source in sources.items():
        if isinstance(source, VideoFrame) and source.video == video:
            names.setdefault(source.number, []).append(name)
    return names


def find_files(sources: Iterable[PathLike]) -> list[Path]:
    """Return the files given, and the photographs in the folders given. A folder with none gives its videos."""
    paths: list[Path] = []
    for path in map(Path, sources):
        inside = [p for p in path.iterdir() if p.is_file() and not p.name.startswith(".")] if path.is_dir() else []
        video_files = [] if any(map(is_image, inside)) else [p for p in inside if videos.is_video(p)]
        paths += sorted(video_files, key=lambda video: natural_order(video.name)) or [path]
    return find_images(paths)


@dataclass(frozen=True)
class ImageSource:
    """The ``sources`` by name, in order, and what is known of each video."""

    sources: dict[str, Path | VideoFrame | np.ndarray]
    videos: dict[Path, Video]
    progress: bool | None
    workers: int

    @classmethod
    def open(cls, images: Images, progress: bool | None = None, workers: int | None = None) -> "ImageSource":
        workers = whole_number("workers", workers, 1, 1024) if workers else min(os.cpu_count() or 1, MAX_WORKERS)
        given: list[Any] = [images] if isinstance(images, str | os.PathLike) else list(images)
        if given and isinstance(given[0], np.ndarray | Tensor):
            arrays = (image.detach().cpu().numpy() if isinstance(image, Tensor) else image for image in given)
            return cls({str(n): np.asarray(array) for n, array in enumerate(arrays)}, {}, progress, workers)
        files = find_files(given)
        scanned = {}
        distinct = len({file.name for file in files}) == len(files)
        sources: dict[str, Path | VideoFrame | np.ndarray] = {}
        for file in files:
            name = file.name if distinct else str(file)
            if videos.is_video(file):
                scanned[file] = Video.scan(file, progress)
                sources |= {
                    f"{name}:{number}": VideoFrame(file, number) for number in shortlist(scanned[file].sharpness)
                }
            else:
                sources[name] = file
        return cls(sources, scanned, progress, workers)

    def with_frames(self, video: Path, numbers: Iterable[int]) -> "ImageSource":
        """Return the source with these frames of one of its videos, in place of its own choice."""
        own = [
            name for name, source in self.sources.items() if isinstance(source, VideoFrame) and source.video == video
        ]
        label = own[0].rpartition(":")[0]
        frames = {
            f"{label}:{number}": VideoFrame(video, number)
            for number in numbers
            if number in self.videos[video].sharpness
        }
        return replace(self, sources={name: each for name, each in self.sources.items() if name not in own} | frames)

    def is_frame(self, name: str) -> bool:
        return isinstance(self.sources[name], VideoFrame)

    def sample(self, most: int) -> list[str]:
        """Return at most that many names, evenly spread."""
        names = list(self.sources)
        return [names[n] for n in np.unique(np.linspace(0, len(names) - 1, most).round().astype(int))]

    def require_readable(self) -> None:
        """Raise an error if no image can be read."""
        errors = []
        for name in self.sources:
            try:
                self.read(name)
            except CalibrationError as error:
                errors.append(str(error))
            else:
                return
        raise CalibrationError(f"None of the {counted(len(errors), 'image')} can be read. {errors[0]}")

    def read(self, name: str) -> np.ndarray:
        source = next(self._opened([name]))[1]
        return read_image(source) if isinstance(source, Path) else source

    def _opened(self, names: Collection[str]) -> Iterator[tuple[str, Path | np.ndarray]]:
        """Decode the frames of videos here, in order. Image files are left to the threads."""
        chosen = {name: self.sources[name] for name in names}
        yield from ((name, source) for name, source in chosen.items() if not isinstance(source, VideoFrame))
        for video in self.videos:
            if own := frame_names(chosen, video):
                yield from ((name, frame) for number, frame in videos.frames(video, own) for name in own[number])

    def map(
        self, function: Callable[[str, np.ndarray], T], names: Collection[str], title: str
    ) -> tuple[dict[str, T], dict[str, CalibrationError]]:
        """Call ``function(name, grey)`` in threads. Return its results, and the error of each unreadable file."""
        from tqdm import tqdm

        results: dict[str, T] = {}
        unreadable: dict[str, CalibrationError] = {}

        def work(name: str, source: Path | np.ndarray) -> None:
            try:
                image = read_image(source) if isinstance(source, Path) else source
            except CalibrationError as error:
                unreadable[name] = CalibrationError(str(error))  # Without the traceback, which holds the file.
                return
            image = to_grey(image)
            results[name] = function(name, image)

        pool = ThreadPoolExecutor(self.workers)
        waiting = deque[Future[None]]()
        hidden = None if self.progress is None else not self.progress
        try:
            for pair in tqdm(self._opened(names), title, len(names), leave=False, disable=hidden):
                waiting.append(pool.submit(work, *pair))
                if len(waiting) > 2 * self.workers:
                    waiting.popleft().result()
            for future in waiting:
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)
        return {n: results[n] for n in names if n in results}, {n: unreadable[n] for n in names if n in unreadable}
