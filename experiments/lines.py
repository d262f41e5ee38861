"""How true a lens from straight lines is: on rendered rooms, and on real photographs with a known camera."""

import argparse
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchlens as tl
from torchlens.calibration.lines import homography_errors

SIZE = (640, 480)


class Trial(NamedTuple):
    model: str
    error: float  # RMS in pixels, after the best homography
    expected: float
    focal_error: float  # relative, and infinite if the focal length was assumed


def random_lens(field_of_view: float, random: np.random.Generator) -> tl.Camera:
    """Return a lens with about this diagonal field of view, in degrees."""
    half_diagonal, half_angle = math.hypot(*SIZE) / 2, math.radians(field_of_view) / 2
    cx, cy = (np.array(SIZE) - 1) / 2 + random.normal(0, 0.012 * SIZE[0], 2)
    if field_of_view > 110:
        k1, k2 = random.uniform(-0.04, 0.04), random.uniform(-0.004, 0.004)
        return tl.Camera.from_model("fisheye", SIZE, fx=half_diagonal / half_angle, cx=cx, cy=cy, k1=k1, k2=k2)
    radius = math.tan(half_angle)
    bend = random.uniform(-0.15, 0.03)
    lens = {"k1": bend / radius**2, "k2": -0.25 * bend / radius**4, "p1": random.normal(0, 3e-4)}
    return tl.Camera.from_model("brown", SIZE, fx=half_diagonal / radius / (1 + 0.75 * bend), cx=cx, cy=cy, **lens)


def photographs(truth: tl.Camera, seed: int, clutter: float = 0.5, views: int = 5) -> list[np.ndarray]:
    virtual = tl.VirtualCamera(truth, views=views, seed=seed)
    return virtual.render_room(clutter=clutter, noise=2, blur=(0.6, 1.2), gamma=2.2, vignetting=0.2, jpeg=90)


def focal_of(camera: tl.Camera) -> float:
    return (camera.focal[0] * camera.projection.axis_scale()).item()


def trial(field_of_view: float, seed: int) -> Trial:
    truth = random_lens(field_of_view, np.random.default_rng(seed))
    result = tl.calibrate_lines(photographs(truth, seed))
    focal_error = math.inf if result.focal_source == "assumed" else abs(focal_of(result.camera) / focal_of(truth) - 1)
    return Trial(result.model, result.error_against(truth), result.expected_error, focal_error)


def true_rays(folder: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the pixels and the rays of a scene's rays.csv, without the rows that stand for no ray."""
    table = torch.from_numpy(np.loadtxt(folder / "rays.csv", delimiter=",", skiprows=1))
    table = table[table[:, 2:4].any(-1)]
    return table[:, :2], table[:, 2:]


def board_rays(folder: Path) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the points of the boards in some photographs, and their rays by the boards' own calibration."""
    boards = tl.calibrate_photos(folder)
    pixels = boards.observations.image_points[boards.inliers].detach()
    distance = boards.poses.translation.norm(dim=-1).median().item()
    return pixels, boards.camera_at(distance).unproject(pixels)[0].detach()


@torch.no_grad()
def real_error(camera: tl.Camera, pixels: torch.Tensor, rays: torch.Tensor) -> float:
    return homography_errors(camera, pixels, rays).square().mean().sqrt().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    trials = []
    for seed, angle in enumerate(np.linspace(50, 200, arguments.sets), arguments.seed):
        trials.append(trial(angle, seed))
        print("{:.0f} degrees: {}, {:.3f} px, expected {:.3f} px, focal length {:.2%}".format(angle, *trials[-1]))
    if trials:
        _, errors, expected, focal_errors = map(np.array, zip(*trials))
        print(f"Median error {np.median(errors):.3f} px, and of the focal length {np.median(focal_errors):.2%}.")
        print(f"Error over expected: median {np.median(errors / expected):.2f}, worst {(errors / expected).max():.2f}.")
    if arguments.data:
        scenes = [(folder, true_rays) for folder in sorted((arguments.data / "lines").iterdir())]
        for folder, truth in scenes + [
            (arguments.data / "photos" / name, board_rays) for name in ("chessboard", "fisheye")
        ]:
            result = tl.calibrate_lines(folder)
            print(
                f"{folder.name}: {result.model}, {real_error(result.camera, *truth(folder)):.2f} px, expected "
                f"{result.expected_error:.2f} px, focal length {focal_of(result.camera):.1f} ({result.focal_source})"
            )


if __name__ == "__main__":
    main()
