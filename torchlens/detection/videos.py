"""Reading a video, and measuring how sharp its frames are."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from torchlens import limits
from torchlens.detection.opencv import cv2
from torchlens.errors import CalibrationError

SUFFIXES = ".mp4 .m4v .mov .avi .mkv .webm .mjpeg .mjpg .mpg .mpeg .wmv .mts .h264".split()  # noqa: SIM905


def is_video(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def frames(path: Path, wanted: Collection[int] | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Yield numbered frames in the sensor's orientation. They are read in order, since seeking is unreliable."""
    capture = cv2.VideoCapture(str(path.absolute()))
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
                    yield number, frame
            number += 1
    finally:
        capture.release()
    if number == 0 and last >= 0:
        raise CalibrationError(f"{path} cannot be decoded as a video. It is damaged, or its codec is not OpenCV's.")


def sharpness_by_frame(path: Path, progress: bool | None) -> dict[int, float]:
    """Return the standard deviation of each frame's Laplacian, by the frame's number."""
    from tqdm import tqdm

    hidden = None if progress is None else not progress
    sharpness = {}
    for number, frame in tqdm(frames(path), "Reading the video", leave=False, disable=hidden, unit=" frames"):
        step = max(frame.shape[1] // 640, 1)
        small = cv2.resize(frame[..., 1], None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
        sharpness[number] = cv2.meanStdDev(cv2.Laplacian(small, cv2.CV_16S, ksize=3))[1].item()
    return sharpness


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
