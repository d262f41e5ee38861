"""Cameras from photographs, beside an OpenCV script's: the true error if rendered, and the agreement if real."""

import argparse
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import torch

import torchlens as tl
from experiments.accuracy import extras
from experiments.halves import gap_between
from torchlens.targets import AprilGrid, Charuco, Chessboard, CircleGrid, Target

SIZE = (960, 720)
BOARD = Chessboard(9, 6, 0.025)
WHOLE = 12
CUT_OFF = 8
REAL = {
    "chessboard": (Chessboard(9, 6, 0.025), "brown"),
    "thermal": (Chessboard(6, 5), "brown"),
    "fisheye": (Chessboard(8, 6, 0.0325), "fisheye"),
    "cut-off": (Chessboard(9, 6), "brown"),
    "stereo/left": (Chessboard(4, 6, 0.03), "brown"),
    "video.mjpeg": (Chessboard(4, 6), "brown"),
    "charuco": (Charuco(8, 8, 0.0254, 0.01905), "brown"),
    "aprilgrid": (AprilGrid(6, 6, 0.088, 0.3), "fisheye"),
    "circles": (CircleGrid(6, 6, 0.034), "brown"),
    "dots-thermal": (CircleGrid(4, 3), "fisheye"),
}

# The real sets that the OpenCV script can calibrate: it has no fisheye model, and finds few of the thermal boards.
FOR_OPENCV = {
    "chessboard": Chessboard(9, 6, 0.025),
    "cut-off": Chessboard(9, 6),
    "stereo/left": Chessboard(4, 6, 0.03),
    "stereo/right": Chessboard(4, 6, 0.03),
}


def random_camera(seed: int) -> tl.Camera:
    rng = np.random.default_rng(seed)
    fx, k1 = rng.uniform(700, 900), rng.uniform(-0.3, -0.1)
    values = {"fx": fx, "fy": fx * rng.uniform(0.997, 1.003), "k1": k1, "k2": -k1 * rng.uniform(0.25, 0.5)}
    values |= {"k3": rng.uniform(-0.02, -0.005), "p1": rng.normal() * 8e-4, "p2": rng.normal() * 8e-4}
    values |= {name: side / 2 + rng.uniform(-15, 15) for name, side in zip(("cx", "cy"), SIZE)}
    return tl.Camera.from_model("brown", SIZE, **values)


def rendered_set(seed: int) -> tuple[tl.VirtualCamera, list[np.ndarray]]:
    """The whole boards, then ones that lose from a tenth to half of their corners."""
    camera = random_camera(seed)
    whole = tl.VirtualCamera(camera, BOARD, views=WHOLE, seed=seed).poses
    loose = tl.VirtualCamera(camera, BOARD, views=10 * CUT_OFF, partial=True, seed=seed + 1000)
    cut = loose.poses[(loose.observe().seen.double().mean(1) < 0.9).nonzero()[:CUT_OFF, 0]]
    poses = tl.Poses(torch.cat([whole.rotation, cut.rotation]), torch.cat([whole.translation, cut.translation]))
    virtual = tl.VirtualCamera(camera, BOARD, poses=poses, seed=seed)
    return virtual, virtual.render(blur=(0.6, 1.4), noise=2.5, gamma=2.2, vignetting=0.3, jpeg=85)


def opencv_script(images: Sequence[np.ndarray], board: Target = BOARD) -> tl.Camera:
    """With a corner window of half-size 5, which does better than the tutorials' 11 on real photographs."""
    pixels = []
    for image in images:
        found, corners = cv2.findChessboardCorners(image, (board.cols, board.rows))
        if found:
            pixels.append(cv2.cornerSubPix(image, corners, (5, 5), (-1, -1), (3, 50, 1e-3)))
    size = images[0].shape[::-1]
    _, matrix, k, *_ = cv2.calibrateCamera([board.points.float().numpy()] * len(pixels), pixels, size, None, None)
    return tl.Camera.from_opencv(matrix, k, size)


def true_error(truth: tl.Camera, camera: tl.Camera) -> float:
    """The RMS over the whole image after the best rotation, in pixels."""
    return float(tl.analysis.diff(truth, camera).errors.square().mean().sqrt())


def rendered(sets: int, first: int) -> None:
    titles = "OpenCV", "torchlens", "Without guided refinement", "Whole boards alone"
    print(f"| Seed | {' | '.join(titles)} | Model |\n" + "|---" * 6 + "|")
    table = []
    for seed in range(first, first + sets):
        virtual, images = rendered_set(seed)
        result = tl.calibrate_photos(images, BOARD)
        others = tl.calibrate_photos(images, BOARD, second_look=False), tl.calibrate_photos(images[:WHOLE], BOARD)
        cameras = opencv_script(images), result.camera, *(other.camera for other in others)
        table.append([true_error(virtual.camera, camera) for camera in cameras])
        print(
            f"| {seed} | {' | '.join(f'{error:.3f}' for error in table[-1])} | {result.model}{extras(result)} |",
            flush=True,
        )
    errors = np.array(table)
    rows = {
        "Mean": errors.mean(0),
        "OpenCV's mean over it": errors[:, 0].mean() / errors.mean(0),
        "Median of the sets' ratios": np.median(errors[:, :1] / errors, 0),
    }
    for title, row in rows.items():
        print(f"| {title} | {' | '.join(f'{value:.3g}' for value in row)} | |")


def held_out(observations: tl.Observations, model: str, names: Sequence[str]) -> float:
    """Calibrate on every other view and refit the poses of the rest, both ways round. Only ``names`` are scored."""
    errors = []
    for half in range(2):
        rest = [n for n, name in enumerate(observations.names) if name in names[half::2]]
        result = tl.calibrate(observations[[n for n in range(len(observations)) if n not in rest]], model)
        errors.append(tl.evaluate(result, observations[rest]))
    return math.sqrt(torch.cat(errors).square().mean())


def real(data: Path) -> None:
    print("\n| Photographs | Model | Views | RMS | Held out | By detect: views | RMS | Held out |\n" + "|---" * 8 + "|")
    for name, (target, model) in REAL.items():
        path = data / "photos" / name
        results = (
            tl.calibrate_photos(path, target, model, robust=False),
            tl.calibrate(tl.detect(path, target), model, robust=False),
        )
        shared = [view for view in results[0].observations.names if view in results[1].observations.names]
        cells = (f"{len(r.poses)} | {r.rms:.4f} | {held_out(r.observations, model, shared):.4f}" for r in results)
        print(f"| {name} | {model} | {' | '.join(cells)} |", flush=True)


def real_halves(data: Path, splits: int) -> None:
    """Print how far the cameras of two random halves of each set disagree, at the points of the whole set."""
    print("\n| Photographs | Images | torchlens | OpenCV | OpenCV's over ours |\n" + "|---" * 5 + "|")
    for name, board in FOR_OPENCV.items():
        images = [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in sorted((data / "photos" / name).iterdir())]
        height, width = np.min([image.shape for image in images], 0)
        images = [np.ascontiguousarray(image[:height, :width]) for image in images]  # Some are a pixel larger.
        whole = tl.calibrate_photos(images, board)
        pixels = whole.observations.image_points[whole.inliers]
        gaps = []
        for seed in range(splits):
            order = np.random.default_rng(seed).permutation(len(images))
            first, second = ([images[n] for n in sorted(half)] for half in np.array_split(order, 2))
            ours = gap_between(
                tl.calibrate_photos(first, board).camera, tl.calibrate_photos(second, board).camera, pixels
            )
            theirs = gap_between(opencv_script(first, board), opencv_script(second, board), pixels)
            gaps.append([ours[0], theirs[0]])
        our_gap, their_gap = np.median(gaps, 0)
        print(f"| {name} | {len(images)} | {our_gap:.2f} | {their_gap:.2f} | {their_gap / our_gap:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0, help="of the first set")
    parser.add_argument("--splits", type=int, default=15, help="of each real set into two halves")
    parser.add_argument("--data", type=Path, help="the folder that docs/data.md describes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    if arguments.sets:
        rendered(arguments.sets, arguments.seed)
    if arguments.data is not None:
        real_halves(arguments.data, arguments.splits)
        real(arguments.data)


if __name__ == "__main__":
    main()
