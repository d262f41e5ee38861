"""Calibration from rendered hand-held videos with a rolling shutter, beside an OpenCV script.

The error is the true RMS over the whole image, after the best rotation.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

import torchlens as tl
from torchlens.data.virtual_video import VirtualVideo

SIZE = (640, 480)
BOARD = tl.targets.Chessboard(9, 6, 0.025)


def write(path: Path, frames: Iterable[np.ndarray], rate: float = 30.0) -> Path:
    """Write grey frames as Motion JPEG."""
    writer = None
    for frame in frames:
        if writer is None:
            writer = cv2.VideoWriter(
                str(path), cv2.CAP_OPENCV_MJPEG, cv2.VideoWriter.fourcc(*"MJPG"), rate, frame.shape[::-1]
            )
        writer.write(cv2.cvtColor(frame, cv2.COLOR_GRAY2BGR))
    assert writer is not None
    writer.release()
    return path


def random_camera(rng: np.random.Generator) -> tl.Camera:
    k1, focal = rng.uniform(-0.3, -0.1), rng.uniform(500, 650)
    centre = {"cx": SIZE[0] / 2 + rng.uniform(-10, 10), "cy": SIZE[1] / 2 + rng.uniform(-10, 10)}
    return tl.Camera.from_model("ma4", SIZE, fx=focal, k1=k1, k2=-0.35 * k1, **centre)


def random_video(seed: int, readout: float, frames: int = 300) -> VirtualVideo:
    camera = random_camera(np.random.default_rng(seed))
    return tl.VirtualCamera(camera, BOARD, views=12, partial=True, seed=seed).video(frames, readout=readout)


def true_error(truth: tl.Camera, camera: tl.Camera) -> float:
    return float(tl.analysis.diff(truth, camera).errors.square().mean().sqrt())


def opencv(path: Path) -> tl.Camera:
    """Calibrate from every third frame, as the tutorials do."""
    capture = cv2.VideoCapture(str(path))
    views = []
    for number in range(int(capture.get(cv2.CAP_PROP_FRAME_COUNT))):
        grey = cv2.cvtColor(capture.read()[1], cv2.COLOR_BGR2GRAY)
        if number % 3 == 0 and (found := cv2.findChessboardCorners(grey, (9, 6), flags=cv2.CALIB_CB_FAST_CHECK))[0]:
            views.append(cv2.cornerSubPix(grey, found[1], (5, 5), (-1, -1), (3, 30, 1e-3)))
    _, matrix, coefficients, *_ = cv2.calibrateCamera(
        [BOARD.points.float().numpy()] * len(views), views, SIZE, None, None
    )
    return tl.Camera.from_opencv(matrix, coefficients, image_size=SIZE)


def single(folder: Path, count: int) -> None:
    print("| Readout | Found | Motion, px a frame: median | Most | Error, px | As a global shutter | OpenCV |")
    print("|---" * 7 + "|")
    rows = []
    for seed, readout in enumerate(np.linspace(0.3, 0.9, count).tolist()):
        video = random_video(seed, readout)
        path = write(folder / "video.avi", video.render())
        result = tl.calibrate_photos(path, BOARD)
        assert result.observations.velocities is not None
        speeds = result.observations.velocities.norm(dim=-1).sum(1) / result.observations.seen.sum(1)
        cameras = result.camera, tl.calibrate(result.observations, rolling_shutter=False).camera, opencv(path)
        rows.append([true_error(video.source.camera, camera) for camera in cameras])
        figures = f"{readout:.2f} | {result.readout or 0:.3f} | {speeds.median():.0f} | {speeds.max():.0f}"
        print(f"| {figures} | {' | '.join(f'{error:.3f}' for error in rows[-1])} |", flush=True)
    print(f"| Mean | | | | {' | '.join(f'{error:.3f}' for error in np.mean(rows, 0))} |")


def global_shutters(folder: Path, rendered: int, observed: int) -> None:
    paths = (write(folder / "video.avi", random_video(seed, 0.0, 150).render(samples=4)) for seed in range(rendered))
    found = sum(tl.calibrate_photos(path, BOARD).readout is not None for path in paths)
    views = (random_video(seed, 0.0, 120).observe(0.1) for seed in range(observed))
    simulated = sum(tl.calibrate(each, "brown").readout is not None for each in views)
    print(
        f"A global shutter gets a readout in {found} of {rendered} videos, and {simulated} of {observed} simulations."
    )


def pair(folder: Path, offset: float, frames: int, seed: int = 0) -> None:
    rng = np.random.default_rng(seed)
    rig = tl.Rig(
        {name: random_camera(rng) for name in ("left", "right")}, tl.Poses([[0, 0.05, 0.0]], [[-0.08, 0, 0.0]])
    )
    virtual = tl.VirtualRig(rig, BOARD, views=frames // 20, partial=True, seed=seed)
    videos = virtual.video(frames, readout={"left": 0.5, "right": 0.8}, time_offsets={"right": offset})
    paths = {name: write(folder / f"{name}.avi", video.render()) for name, video in videos.items()}
    result = tl.calibrate_rig(paths, target=BOARD)
    errors = " and ".join(f"{true_error(rig[name], result.rig[name]):.3f}" for name in paths)
    print(
        f"A pair that is {offset} frames out of step: found {result.time_offsets['right']:.3f}, the baseline is "
        f"{abs(result.baseline().length / 0.08 - 1):.3%} off, and the cameras {errors} px."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["single", "global", "pairs"], help="any of these three")
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    with tempfile.TemporaryDirectory() as name:
        if "single" in parts:
            single(Path(name), 7)
        if "global" in parts:
            global_shutters(Path(name), 6, 100)
        if "pairs" in parts:
            pair(Path(name), 6.4, 180)
            pair(Path(name), -95.7, 300, seed=1)


if __name__ == "__main__":
    main()
