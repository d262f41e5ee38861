"""Whether a calibration with all defaults is as good as it says, over seeded cameras of several families.

Half of the cameras are well covered: 20 views that reach past the image's edges. The others get 15 whole boards, or 8
small ones, or views of one side only. Errors are after the rotation that best aligns the observed points.
"""

import argparse
import math
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchlens as tl
from torchlens.geometry import rotations

SIZE = (1280, 960)
FAMILIES = ("brown", "ma4", "opencv8", "fisheye", "division", "double_sphere", "mild")
COVERAGES = ("good", "whole boards", "good", "small boards", "good", "one side")


def random_camera(family: str, rng: np.random.Generator) -> tl.Camera:
    k1 = rng.uniform(-0.3, -0.1)
    draw = rng.uniform
    tangential = {name: rng.normal() * 5e-4 for name in ("p1", "p2")}
    values = {
        "brown": {"fx": draw(950, 1300), "k1": k1, "k2": -k1 * draw(0.25, 0.5), "k3": draw(-0.02, 0), **tangential},
        "ma4": {"fx": draw(950, 1300), "k1": k1, "k2": -k1 * draw(0.25, 0.5)},
        "opencv8": {
            "fx": draw(750, 900),
            "k1": draw(0.3, 0.5),
            "k2": 0.02,
            "k4": draw(0.65, 0.8),
            "k5": 0.08,
            **tangential,
        },
        "fisheye": {"fx": draw(500, 700), "k1": draw(-0.04, 0.04), "k2": draw(-0.002, 0.006)},
        "division": {"fx": draw(800, 1100), "k1": draw(-0.25, -0.1)},
        "double_sphere": {"fx": draw(430, 520), "xi": draw(-0.25, -0.1), "alpha": draw(0.54, 0.6)},
        "mild": {"fx": draw(1400, 2500), "k1": draw(-0.1, 0.1), "k2": draw(-0.1, 0.2), **tangential},
    }[family]
    values |= {
        "fy": values["fx"] * draw(0.997, 1.003),
        "cx": SIZE[0] / 2 + draw(-25, 25),
        "cy": SIZE[1] / 2 + draw(-25, 25),
    }
    return tl.Camera.from_model("brown" if family == "mild" else family, SIZE, **values)


def random_case(seed: int, handheld: bool = False) -> tuple[tl.VirtualCamera, str, float]:
    rng = np.random.default_rng(seed)
    coverage = COVERAGES[seed % len(COVERAGES)]
    camera = random_camera(FAMILIES[seed % len(FAMILIES)], rng)
    if coverage == "good":
        virtual = tl.VirtualCamera(camera, views=20, partial=True, seed=seed, handheld=handheld)
    elif coverage == "whole boards":
        virtual = tl.VirtualCamera(camera, views=15, seed=seed, handheld=handheld)
    elif coverage == "small boards":
        virtual = tl.VirtualCamera(camera, views=8, fill=0.3, seed=seed, handheld=handheld)
    else:
        poses = tl.VirtualCamera(camera.crop(400, 0, 880, 960), views=12, seed=seed).poses
        virtual = tl.VirtualCamera(camera, poses=poses, seed=seed, handheld=handheld)
    return virtual, coverage, rng.uniform(0.1, 0.3)


@torch.no_grad()
def true_errors(truth: tl.Camera, result: tl.Calibration, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """How far the true camera puts the result's ray of each pixel, and where both have an answer."""
    seen = result.observations.image_points[result.inliers]
    turn = rotations.nearest(truth.unproject(seen)[0].T @ result.camera.unproject(seen)[0])
    rays, has_ray = truth.unproject(pixels)
    moved, valid = result.camera.project(rays @ turn)
    return (moved - pixels).norm(dim=-1), valid & has_ray


class Trial(NamedTuple):
    coverage: str
    model: str
    worst: float  # error, in pixels
    largest_ratio: float  # of error over prediction
    median_ratio: float
    warned: bool
    has_extras: bool


def trial(seed: int, handheld: bool = False) -> Trial:
    virtual, coverage, noise = random_case(seed, handheld)
    result = tl.calibrate(virtual.observe(noise))
    pixels = virtual.camera.pixel_grid(25, 19)
    (errors, valid) = true_errors(virtual.camera, result, pixels)
    (predicted, has_ray) = result.uncertainty(pixels)
    ratios = (errors / predicted)[valid & has_ray]
    extras = result.pupil is not None or result.target_shape is not None
    figures = errors[valid].max(), ratios.max(), ratios.median()
    return Trial(
        coverage, result.model, float(figures[0]), float(figures[1]), float(figures[2]), bool(result.warnings), extras
    )


def _row(title: str, trials: list[Trial]) -> str:
    far_off = [each for each in trials if each.worst > 0.01 * math.hypot(*SIZE)]
    cells = (
        title,
        len(trials),
        f"{np.median([each.worst for each in trials]):.2f}",
        f"{np.mean([each.largest_ratio > 4 for each in trials]):.1%}",
        f"{np.median([each.median_ratio for each in trials]):.2f}",
        f"{np.mean([each.warned for each in trials]):.1%}",
        f"{sum(not each.warned for each in far_off)} of {len(far_off)}",
        f"{np.mean([each.has_extras for each in trials]):.1%}",
    )
    return f"| {' | '.join(map(str, cells))} |"


def advice(seed: int) -> tuple[float, float]:
    """The true worst error after five more views as advised, and after five more ordinary ones."""
    camera = random_camera(FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed))
    ordinary = tl.VirtualCamera(camera, views=15, seed=seed)
    seen = ordinary.observe(0.2)
    views = tl.calibrate(seen[:10]).next_views(5)
    poses = tl.Poses(*(torch.cat([getattr(view.pose, part) for view in views]) for part in ("rotation", "translation")))
    more = tl.VirtualCamera(camera, poses=poses, seed=seed + 1).observe(0.2)
    pixels, mask = (torch.cat([getattr(seen[:10], part), getattr(more, part)]) for part in ("image_points", "seen"))
    worst = []
    for observations in (tl.Observations(ordinary.points, pixels, SIZE, seen=mask), seen):
        errors, valid = true_errors(camera, tl.calibrate(observations), camera.pixel_grid(25, 19))
        worst.append(float(errors[valid].max()))
    return worst[0], worst[1]


def checks(seed: int, handheld: bool = True) -> tuple[bool, bool]:
    """What ``tl.check`` says of a camera that is unchanged, and of one whose focal length has moved by 3%."""
    rng = np.random.default_rng(seed)
    camera = random_camera(FAMILIES[seed % len(FAMILIES)], rng)
    factor = 1 + rng.choice([-0.03, 0.03])
    zoomed = camera.with_values({name: factor * camera.values()[name] for name in ("fx", "fy")})
    first, *later = (
        tl.VirtualCamera(each, seed=3 * seed + n, handheld=handheld).observe(0.2)
        for n, each in enumerate((camera, camera, zoomed))
    )
    stored = tl.calibrate(first)
    return tl.check(stored, later[0]).ok, tl.check(stored, later[1]).ok


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--advised", type=int, default=42, help="trials of the advice on further views")
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    parser.add_argument("--checked", type=int, default=100, help="trials of tl.check")
    parser.add_argument("--handheld", action="store_true", help="add the errors of a hand-held capture")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    trials = [trial(arguments.seed + n, arguments.handheld) for n in range(arguments.trials)]
    titles = "Coverage | Trials | Median worst error, px | Somewhere over 4 x | Median error / prediction | Warned"
    print(f"| {titles} | Off by 1% unwarned | Shape or pupil |\n" + "|---" * 8 + "|")
    for coverage in dict.fromkeys(each.coverage for each in trials):
        print(_row(coverage, [each for each in trials if each.coverage == coverage]))
    if trials:
        print(_row("all", trials))
        print("\nChosen:", dict(Counter(each.model for each in trials).most_common()))
    if arguments.checked:
        unchanged, zoomed = np.mean(
            [checks(arguments.seed + n, arguments.handheld) for n in range(arguments.checked)], 0
        )
        print(
            f"check says yes to {unchanged:.0%} of unchanged cameras, and no to {1 - zoomed:.0%} of those moved by 3%."
        )
    if arguments.advised:
        errors = np.array([advice(arguments.seed + n) for n in range(arguments.advised)])
        print(
            "True worst error after five views as advised, and five ordinary ones: "
            "means {:.2f} and {:.2f} px, medians {:.2f} and {:.2f} px.".format(*errors.mean(0), *np.median(errors, 0))
        )


if __name__ == "__main__":
    main()
