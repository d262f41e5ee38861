"""Accuracy on the public data sets, beside published references."""

import argparse
import time
import warnings
from pathlib import Path

import torchlens as tl
from torchlens.calibration import TargetWarp
from torchlens.targets import Charuco, Chessboard, CircleGrid, Target

# The image size or None, the target or None, a model, and the reference RMS for it by plain least squares.
SETS: dict[str, tuple[tuple[int, int] | None, Target | None, str, str]] = {
    "corners/zhang.csv": ((640, 480), None, "brown", "0.3343"),
    "corners/wide.csv": ((6016, 4016), None, "fisheye", "1.4177"),
    "corners/omni.csv": ((1280, 960), None, "fisheye", "1.9407"),
    "corners/cube.csv": ((1280, 800), None, "fisheye", "0.2711"),
    "corners/lifecam.vnl": ((1280, 720), Chessboard(7, 7, 0.0254), "brown", "0.7204"),
    "corners/picam.vnl": ((640, 480), Chessboard(7, 7), "brown", "0.5999"),
    "photos/chessboard": (None, Chessboard(9, 6, 0.025), "brown", "0.1954"),
    "photos/fisheye": (None, Chessboard(8, 6, 0.0325), "fisheye", "0.3791 on 14"),
    "photos/charuco": (None, Charuco(8, 8, 0.0254, 0.01905), "brown", "0.2497"),
    "photos/circles": (None, CircleGrid(6, 6, 0.034), "brown", "0.2773"),
}
# A model, target_warp and pupil.
HELD_OUT: list[tuple[str, TargetWarp, bool | None]] = [
    ("fisheye", False, False),
    ("fisheye", True, False),
    ("spline", True, False),
    ("spline", True, True),
    ("spline", "points", True),
    ("auto", None, None),
]


def extras(result: tl.Calibration) -> str:
    shape = result.target_shape
    parts = {"shape": shape, "points": None if shape is None else shape.offsets, "pupil": result.pupil}
    return "".join(f" + {name}" for name, part in parts.items() if part is not None)


def fits(data: Path) -> None:
    print("| Data | Views | Model | RMS | Reference | With all defaults | RMS | Rejected |\n" + "|---" * 8 + "|")
    for name, (size, target, model, reference) in SETS.items():
        seen = (
            tl.detect(data / name, target)
            if size is None and target
            else tl.load_observations(data / name, size, target)
        )
        plain, auto = tl.calibrate(seen, model, robust=False), tl.calibrate(seen)
        cells = (
            name,
            len(plain.poses),
            model,
            f"{plain.rms:.4f}",
            reference,
            auto.model + extras(auto),
            f"{auto.rms:.4f}",
            len(auto.outliers),
        )
        print("|", " | ".join(map(str, cells)), "|")


def held_out(data: Path) -> None:
    wide = tl.load_observations(data / "corners/wide.csv", (6016, 4016))
    print("\nFitted on the even views of wide.csv, and scored on every point of the odd ones\n")
    print("| Model | target_warp | pupil | Median | RMS | Time |\n" + "|---" * 6 + "|")
    for model, warp, pupil in HELD_OUT:
        start = time.perf_counter()
        result = tl.calibrate(wide[::2], model, target_warp=warp, pupil=pupil)
        seconds = time.perf_counter() - start
        errors = tl.evaluate(result, wide[1::2])
        figures = f"{errors.median():.3f} | {errors.square().mean().sqrt():.3f} | {seconds:.1f} s"
        print(f"| {model} | {warp} | {pupil} | {figures} |")
    print("| mrcal 2.2, spline 16 x 11 (recorded, not run here) | True | False | 0.470 | 0.948 | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/data.md describes")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    fits(data)
    held_out(data)


if __name__ == "__main__":
    main()
