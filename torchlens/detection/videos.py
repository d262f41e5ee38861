"""Reading and writing videos, and measuring how sharp their frames are and when they were taken."""

import io
import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlens import limits
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError
from torchlens.files import WriteError, make_folder

SUFFIXES = ".mp4 .m4v .mov .avi .mkv .webm .mjpeg .mjpg .mpg .mpeg .wmv .mts .h264".split()  # noqa: SIM905
# These streams have no container, and so no frame rate. OpenCV reports 25 for all of them.
_RAW_STREAMS = (".mjpeg", ".mjpg", ".h264")
# The containers that are written, each with the codecs that a copy keeps.
_WRITABLE = {".mp4": (), ".m4v": (), ".mov": ("MJPG",), ".avi": ("MJPG", "FFV1", "HFYU"), ".mkv": ("MJPG", "FFV1")}
# In grey levels of a reduced frame: the most that compression changes a repeat by, and the least that motion gives.
_MAX_REPEAT_CHANGE, _MIN_MOTION_CHANGE = 6.0, 40.0
# If more than this share of the frames are repeats, they are no occasional stalls.
_REGULAR_REPEATS = 0.05


def is_video(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _open(path: Path) -> Any:
    return cv2.VideoCapture(os.fsencode(path.absolute()))  # OpenCV crashes on a str that is not valid Unicode.


def frames(path: Path, wanted: Collection[int] | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Yield numbered frames in the sensor's orientation. They are read in order, since seeking is unreliable."""
    return ((number, frame) for number, frame, _ in _decode(path, wanted))


def _decode(path: Path, wanted: Collection[int] | None = None) -> Iterator[tuple[int, np.ndarray, float]]:
    """Also yield each frame's time stamp, in milliseconds."""
    capture = _open(path)
    number = 0
    try:
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        if capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT) > limits.IMAGE_PIXELS:
            raise CalibrationError(f"The frames of {path} are past the limit of {limits.IMAGE_PIXELS:,} pixels.")
        last = np.inf if wanted is None else max(wanted, default=-1)
        while number <= last and capture.grab():
            if wanted is None or number in wanted:
                done, frame = capture.retrieve()
                if done:
                    yield number, frame, capture.get(cv2.CAP_PROP_POS_MSEC)
            number += 1
    finally:
        capture.release()
    if number == 0 and last >= 0:
        raise CalibrationError(f"{path} cannot be decoded as a video. It is damaged, or its codec is not OpenCV's.")


@dataclass(frozen=True)
class Video:
    """What one pass over a video found.

    Attributes:
        sharpness: The standard deviation of each frame's Laplacian, by the frame's number. Repeats are left out.
        times: When each of those frames was taken, in frames.
        frame_rate: In frames per second, if the file states it.
        repeats: The number of frames that only repeat the one before, while the scene moves.
    """

    sharpness: dict[int, float]
    times: dict[int, float]
    frame_rate: float | None
    repeats: int

    @classmethod
    def scan(cls, path: Path, progress: bool | None) -> "Video":
        from tqdm import tqdm

        hidden = None if progress is None else not progress
        sharpness, stamps, changes = {}, [], []
        before = None
        for number, frame, stamp in tqdm(
            _decode(path), "Reading the video", leave=False, disable=hidden, unit=" frames"
        ):
            step = max(frame.shape[1] // 640, 1)
            small = cv2.resize(frame[..., 1], None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
            sharpness[number] = cv2.meanStdDev(cv2.Laplacian(small, cv2.CV_16S, ksize=3))[1].item()
            tiny = cv2.resize(small, (small.shape[1] // 4 or 1, small.shape[0] // 4 or 1), interpolation=cv2.INTER_AREA)
            changes.append(
                255.0 if before is None or before.shape != tiny.shape else cv2.norm(tiny, before, cv2.NORM_INF)
            )
            stamps.append(stamp)
            before = tiny
        is_new = ~_repeats(np.array(changes))
        numbers = np.array(list(sharpness), dtype=int)[is_new].tolist()
        times, rate = _times(
            np.array(stamps), is_new, None if path.suffix.lower() in _RAW_STREAMS else frame_rate(path)
        )
        return cls({n: sharpness[n] for n in numbers}, dict(zip(numbers, times.tolist())), rate, int((~is_new).sum()))

    @property
    def length(self) -> int:
        return len(self.sharpness) + self.repeats

    @property
    def repeats_regularly(self) -> bool:
        return self.repeats > _REGULAR_REPEATS * self.length

    def neighbours(self, number: int) -> dict[int, float]:
        """Return the two frames before one and the two after it, each with its time from that frame."""
        near = [each for each in range(number - 8, number + 9) if each in self.times]
        place = near.index(number)
        return {
            each: self.times[each] - self.times[number]
            for each in near[max(place - 2, 0) : place + 3]
            if each != number
        }


def _repeats(changes: np.ndarray) -> np.ndarray:
    """Return which frames repeat the one before, from the largest change of a grey level in each."""
    padded = np.pad(changes, 3)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 3).max(1, initial=0)
    around = np.minimum(windows[: len(changes)], windows[4:])
    # A target that comes to rest slows down first. After a repeat, or before it, the change is large at once.
    adjacent = np.maximum(padded[2:-4], padded[4:-2])
    return (changes <= _MAX_REPEAT_CHANGE) & (np.minimum(around, adjacent) > _MIN_MOTION_CHANGE)


def _times(stamps: np.ndarray, is_new: np.ndarray, rate: float | None) -> tuple[np.ndarray, float | None]:
    """Return the times of the new frames in frames, and the frame rate. ``stamps`` are the file's, in milliseconds."""
    if (~is_new).sum() > _REGULAR_REPEATS * len(is_new):  # The file has a higher frame rate than the camera had.
        return np.arange(is_new.sum(), dtype=float), rate and rate * float(is_new.mean())
    steps = np.diff(stamps)
    if len(steps) == 0 or not (steps > 0).all():
        return np.flatnonzero(is_new).astype(float), rate
    # Stamps are rounded, so a step counts as whole frames. That keeps the gaps where frames were dropped.
    whole_steps = np.maximum((steps / np.median(steps)).round(), 1)
    return np.r_[0, whole_steps.cumsum()][is_new], rate and rate * float(whole_steps.mean())


def _property(path: Path, key: int) -> float:
    capture = _open(path)
    try:
        return float(capture.get(key))
    finally:
        capture.release()


def frame_rate(path: Path) -> float | None:
    """Return the mean number of frames per second, if the file states it."""
    rate = _property(path, cv2.CAP_PROP_FPS)
    return rate if 0 < rate < 1e5 else None


def orientation(path: Path) -> int:
    """Return the EXIF orientation that matches the rotation with which players display the video."""
    return {90: 6, 180: 3, 270: 8}.get(round(_property(path, cv2.CAP_PROP_ORIENTATION_META)) % 360, 1)


def frame_count(path: Path) -> int | None:
    """Return the number of frames that the file states, which may be wrong."""
    count = _property(path, cv2.CAP_PROP_FRAME_COUNT)
    return int(count) if 0 < count < 1e9 else None


def writable_video_name(path: Path) -> str:
    """Return the name under which a changed copy is written. A container that OpenCV cannot write becomes MP4."""
    return path.name if path.suffix.lower() in _WRITABLE else f"{path.stem}.mp4"


def write_video(path: Path, images: Iterable[np.ndarray], like: Path) -> int:
    """Write BGR frames at the frame rate of the video ``like``, and return their number. A failure leaves no file.

    The codec is that video's if OpenCV can write it into this container, and otherwise MPEG-4.
    """
    codec = (int(_property(like, cv2.CAP_PROP_FOURCC)) % 2**32).to_bytes(4, "little").decode("latin-1").upper()
    codec = codec if codec in _WRITABLE[path.suffix.lower()] else "mp4v"
    make_folder(path.parent)
    writer = None
    count = 0
    try:
        for image in images:
            if writer is None:
                size, rate = (image.shape[1], image.shape[0]), frame_rate(like) or 25.0
                writer = cv2.VideoWriter(os.fsencode(path.absolute()), cv2.VideoWriter_fourcc(*codec), rate, size)
            if not writer.isOpened():
                raise WriteError(f"Cannot write {path}: the disk is full, or OpenCV has no {codec} encoder for it.")
            writer.write(image)
            count += 1
        if writer is None:
            raise CalibrationError(f"{like} has no frames to write.")
        writer.release()
        # OpenCV reports no error in writing. A container states its count only if it was closed properly.
        if not (frame_count(path) == _stored_frames(path) == count and _can_grow(path)):
            raise WriteError(f"Cannot write all of {path}. Is the disk full?")
    except BaseException:
        if writer is not None:
            writer.release()
        path.unlink(missing_ok=True)
        raise
    return count


def _can_grow(path: Path) -> bool:
    """Return whether there is room after a file's end. If there is none, its index may have been cut off."""
    size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(bytes(io.DEFAULT_BUFFER_SIZE))
    except OSError:
        return False
    os.truncate(path, size)
    return True


def _stored_frames(path: Path) -> int:
    """Count the frames that a file really holds, without decoding them."""
    capture = _open(path)
    try:
        capture.set(cv2.CAP_PROP_FORMAT, -1)
        return sum(1 for _ in iter(capture.grab, False))
    finally:
        capture.release()


def target_sharpness(grey: np.ndarray, pixels: np.ndarray) -> float:
    """Return about one over the width of the edges among the pixels, in the most blurred direction."""
    (left, top), (right, bottom) = np.maximum(pixels.min(0) - 8, 0).astype(int), (pixels.max(0) + 9).astype(int)
    part = cv2.GaussianBlur(grey[top:bottom, left:right].astype(np.float32), (0, 0), 0.7)
    low, high = np.percentile(part[::3, ::3], [5, 95])
    down, across = (gradient[::2, ::2].ravel() for gradient in np.gradient(part))
    steepest = [
        np.percentile(np.abs(across * np.cos(angle) + down * np.sin(angle)), 99.5)
        for angle in np.arange(4) * (np.pi / 4)
    ]
    return float(min(steepest) / max(high - low, 1e-9))
