"""How often a start with no guess reaches the optimum that a start from the truth reaches.

Cameras are random: 10 to 220 degrees across the diagonal, 5 to 40 views, a principal point up to 8%
off centre, a third with partial views, and 0.1 to 0.5 px of noise.
"""

import argparse
import math
import warnings
from collections import Counter
from dataclasses import replace

import cv2
import numpy as np
import torch

import torchlens as tl
from torchlens.calibration import CalibrationOptions, Job, finish
from torchlens.calibration.initialization import InitialGuess
from torchlens.solver import solve

SIZE = (1280, 960)
BANDS = (30, 70, 110, 160, 220)
FISHEYE_FROM = 110
# An optimum counts as reached within this share of its J.
SLACK = 1e-4


def random_case(seed: int) -> tuple[str, float, tl.VirtualCamera, tl.Observations]:
    rng = np.random.default_rng(seed)
    field = rng.uniform(10, 220)
    half = math.radians(field / 2)
    corner = math.hypot(*SIZE) / 2
    model, r = ("fisheye", half) if field > FISHEYE_FROM else ("brown", math.tan(half))
    # Distortion is drawn as the share by which it moves the corner.
    first, second = rng.uniform(-0.15, 0.05) * min(r, 1), rng.uniform(-0.01, 0.03) * min(r, 1)
    values = {"k1": first / r**2, "k2": second / r**4, "fx": corner / (r * (1 + first + second))}
    values |= {"fy": values["fx"] * rng.uniform(0.99, 1.01)}
    values |= {name: side * rng.uniform(0.42, 0.58) for name, side in zip(("cx", "cy"), SIZE)}
    if model == "brown":
        values |= {name: rng.normal() * 5e-4 for name in ("p1", "p2")}
    camera = tl.Camera.from_model(model, SIZE, **values)
    virtual = tl.VirtualCamera(camera, views=int(rng.integers(5, 41)), partial=bool(rng.random() < 1 / 3), seed=seed)
    return model, field, virtual, virtual.observe(rng.uniform(0.1, 0.5))


def from_truth(model: str, virtual: tl.VirtualCamera, observations: tl.Observations) -> float:
    """Return the sum of squared errors at the optimum next to the truth, under the same rule against folds."""
    job = Job.for_camera(observations, CalibrationOptions(model, robust=False))
    values = virtual.camera.values()
    problem = job.first.setup.problem(values)
    fit = solve(problem, problem.views.state(problem.layout.vector(values, problem.views.u), virtual.poses))
    # With a guess, the fit is not restarted from a focal sweep.
    return finish(job.map_cameras(lambda camera: replace(camera, guess=InitialGuess.from_fit(fit))), fit)[0].sse


def ours(model: str, observations: tl.Observations) -> float:
    try:
        return tl.calibrate(observations, model, robust=False).sse
    except tl.CalibrationError:
        return math.inf


def opencv(model: str, observations: tl.Observations) -> float:
    targets, pixels = (
        [view[seen].numpy() for view, seen in zip(points, observations.seen)]
        for points in (observations.target_points, observations.image_points)
    )
    try:
        if model == "brown":
            rms = cv2.calibrateCamera(
                *([a.astype("f") for a in arrays] for arrays in (targets, pixels)), SIZE, None, None
            )[0]
        else:
            names = cv2.fisheye if hasattr(cv2.fisheye, "CALIB_FIX_SKEW") else cv2
            flags = names.CALIB_RECOMPUTE_EXTRINSIC | names.CALIB_FIX_SKEW
            rms = cv2.fisheye.calibrate(
                *([a[None] for a in arrays] for arrays in (targets, pixels)), SIZE, None, None, flags=flags
            )[0]
    except cv2.error:
        return math.inf
    return float(rms**2 * observations.point_count)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cameras", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="of the first camera")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    tally: Counter[tuple[object, str]] = Counter()
    for seed in range(arguments.seed, arguments.seed + arguments.cameras):
        model, field, virtual, observations = random_case(seed)
        best = from_truth(model, virtual, observations)
        mine = ours(model, observations)
        if not mine <= best * (1 + SLACK):
            print(
                f"Missed seed {seed}: {field:.0f} degrees, {len(observations)} views, J {mine:.3f} against {best:.3f}"
            )
        for group in (next(band for band in BANDS if field <= band), "all"):
            for name, sse in (("cases", 0.0), ("ours", mine), ("opencv", opencv(model, observations))):
                tally[group, name] += sse <= best * (1 + SLACK)
    print("| Degrees up to | Cameras | torchlens | OpenCV |\n|---|---|---|---|")
    for group in (*BANDS, "all"):
        if cases := tally[group, "cases"]:
            print(f"| {group} | {cases} | {tally[group, 'ours'] / cases:.1%} | {tally[group, 'opencv'] / cases:.1%} |")


if __name__ == "__main__":
    main()
