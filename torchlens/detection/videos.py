"""Reading a video, and choosing the frames that are sharp and differ from each other."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchlens import limits
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError

SUFFIXES = (
    ".mp4",
    ".m4v",
    ".mov",
    ".avi",
    ".mkv",
    ".webm",
    ".mjpeg",
    ".mjpg",
    ".mpg",
    ".mpeg",
    ".wmv",
    ".mts",
    ".h264",
)
# At most this many frames are searched for the target, and at most this many for each camera are used.
SEARCHED, USED = 160, 40
# A frame is too soft under this share of the sharpness that a quarter of them pass.
SOFT = 0.7
# Frames are the same unless the board's outline moves by this share of the image's diagonal.
DIFFERENT = 0.015
_TURNS = np.arange(8) * (np.pi / 4)


def is_video(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def frames(path: Path, wanted: Collection[int] | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Numbered frames in the sensor's orientation. They are read in order, since counts and seeking are unreliable."""
    capture, number = cv2.VideoCapture(str(path.absolute())), 0
    try:
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        if capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT) > limits.IMAGE_PIXELS:
            raise CalibrationError(f"The frames of {path} are past the limit of {limits.IMAGE_PIXELS:,} pixels.")
        last = np.inf if wanted is None else max(wanted, default=-1)
        while number <= last and capture.grab():
            if wanted is None or number in wanted:
                done, frame = capture.retrieve()
                if done:
                    yield number, frame
            number += 1
    finally:
        capture.release()
    if number == 0 and last >= 0:
        raise CalibrationError(f"{path} cannot be decoded as a video. It is damaged, or its codec is not OpenCV's.")


def details(path: Path, progress: bool | None) -> dict[int, float]:
    """How much fine detail each frame has, by its number."""
    from tqdm import tqdm

    hidden, detail = None if progress is None else not progress, {}
    for number, frame in tqdm(frames(path), "Reading the video", leave=False, disable=hidden, unit=" frames"):
        step = max(frame.shape[1] // 640, 1)
        small = cv2.resize(frame[..., 1], None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
        detail[number] = cv2.meanStdDev(cv2.Laplacian(small, cv2.CV_16S, ksize=3))[1].item()
    return detail


def shortlist(detail: Mapping[int, float]) -> list[int]:
    """The sharpest frame of each of some equal stretches of the video."""
    stretches = np.array_split(list(detail), max(min(SEARCHED, len(detail)), 1))
    return [max(stretch.tolist(), key=detail.__getitem__) for stretch in stretches if len(stretch)]


def sharpness(grey: np.ndarray, pixels: np.ndarray) -> float:
    """About one over the width of the edges among the pixels, in the direction in which they are softest."""
    (left, top), (right, bottom) = np.maximum(pixels.min(0) - 8, 0).astype(int), (pixels.max(0) + 9).astype(int)
    part = cv2.GaussianBlur(grey[top:bottom, left:right].astype(np.float32), (0, 0), 0.7)
    low, high = np.percentile(part[::3, ::3], [5, 95])
    down, across = (slope[::2, ::2].ravel() for slope in np.gradient(part))
    steepest = [np.percentile(np.abs(across * np.cos(turn) + down * np.sin(turn)), 99.5) for turn in _TURNS[:4]]
    return float(min(steepest) / max(high - low, 1e-9))


class Takes(NamedTuple):
    """One camera's frames that show the target: the pixels of its points in each, and its sharpness."""

    pixels: Mapping[str, np.ndarray]
    sharp: Mapping[str, float]
    diagonal: float

    def renamed(self, names: Mapping[str, str]) -> "Takes":
        pixels = {names[name]: each for name, each in self.pixels.items()}
        return Takes(pixels, {names[name]: each for name, each in self.sharp.items()}, self.diagonal)

    def sharp_enough(self) -> dict[str, float]:
        """Those that are not too soft, each with its sharpness over the usual one."""
        usual = float(np.percentile(list(self.sharp.values()), 75)) if self.sharp else 1.0
        return {name: each / max(usual, 1e-300) for name, each in self.sharp.items() if each >= SOFT * usual}


def choose(cameras: Sequence[Takes]) -> list[str]:
    """Of each group of frames that show the board in one place, the one that most cameras see most sharply."""
    usable = [each.sharp_enough() for each in cameras]
    names = list(dict.fromkeys(name for own in usable for name in own))
    names.sort(key=lambda name: (-sum(name in own for own in usable), -sum(own.get(name, 0.0) for own in usable)))
    gaps, compass = np.full((len(names), len(names)), np.nan), np.stack([np.cos(_TURNS), np.sin(_TURNS)])
    for takes, own in zip(cameras, usable):
        outlines = np.array([(takes.pixels[n] @ compass).max(0) if n in own else _TURNS * np.nan for n in names])
        gaps = np.fmax(gaps, np.abs(outlines[:, None] - outlines).max(-1, initial=0) / takes.diagonal)
    least = DIFFERENT
    while True:
        chosen: list[int] = []
        for index in range(len(names)):
            if not (gaps[index, chosen] < least).any():
                chosen.append(index)
        if len(chosen) <= USED * len(cameras):
            return [names[index] for index in chosen]
        least *= 1.1
