"""Reading a video, and choosing the frames that are sharp and differ from each other."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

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
# At most this many frames are searched for the target, and at most this many are used.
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


def shortlist(path: Path, progress: bool | None) -> tuple[list[int], int]:
    """The sharpest frame of each of some equal stretches of the video, and its count of frames."""
    from tqdm import tqdm

    hidden, detail = None if progress is None else not progress, {}
    for number, frame in tqdm(frames(path), "Reading the video", leave=False, disable=hidden, unit=" frames"):
        step = max(frame.shape[1] // 640, 1)
        small = cv2.resize(frame[..., 1], None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
        detail[number] = cv2.meanStdDev(cv2.Laplacian(small, cv2.CV_16S, ksize=3))[1].item()
    stretches = np.array_split(list(detail), max(min(SEARCHED, len(detail)), 1))
    return [max(stretch.tolist(), key=detail.__getitem__) for stretch in stretches if len(stretch)], len(detail)


def sharpness(grey: np.ndarray, pixels: np.ndarray) -> float:
    """About one over the width of the edges among the pixels, in the direction in which they are softest."""
    (left, top), (right, bottom) = np.maximum(pixels.min(0) - 8, 0).astype(int), (pixels.max(0) + 9).astype(int)
    part = cv2.GaussianBlur(grey[top:bottom, left:right].astype(np.float32), (0, 0), 0.7)
    low, high = np.percentile(part[::3, ::3], [5, 95])
    down, across = (slope[::2, ::2].ravel() for slope in np.gradient(part))
    steepest = [np.percentile(np.abs(across * np.cos(turn) + down * np.sin(turn)), 99.5) for turn in _TURNS[:4]]
    return float(min(steepest) / max(high - low, 1e-9))


def choose(pixels: Mapping[str, np.ndarray], sharp: Mapping[str, float], diagonal: float) -> list[str]:
    """Of the frames with these seen pixels: the sharpest of each group that shows the board in one place."""
    floor = SOFT * np.percentile([sharp[name] for name in pixels], 75)
    names = sorted((name for name in pixels if sharp[name] >= floor), key=lambda name: -sharp[name])
    outlines = np.stack([(pixels[name] @ np.stack([np.cos(_TURNS), np.sin(_TURNS)])).max(0) for name in names])
    gaps, least = np.abs(outlines[:, None] - outlines).max(-1), DIFFERENT * diagonal
    while True:
        chosen: list[int] = []
        for index in range(len(names)):
            if (gaps[index, chosen] >= least).all():
                chosen.append(index)
        if len(chosen) <= USED:
            return [names[index] for index in chosen]
        least *= 1.1
