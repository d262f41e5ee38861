"""The test by halves: whether the stated uncertainty holds on real, hand-held photographs.

Each set is split at random into two halves, which are calibrated separately. The gap is the RMS distance between the
two cameras over all observed points, after the best rotation. It should equal the two stated uncertainties added in
quadrature. Each half is also scored on the views of the other half. A set's figures are RMS values over its splits.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchlens as tl
from torchlens.geometry import rotations

Method = Callable[[tl.Observations], tl.Calibration]


class Agreement(NamedTuple):
    """How well two halves agree. All three are RMS values in pixels."""

    gap: float
    stated: float
    held_out: float

    @property
    def ratio(self) -> float:
        return self.gap / self.stated


def split(observations: tl.Observations, seed: int) -> tuple[tl.Observations, tl.Observations]:
    order = np.random.default_rng(seed).permutation(len(observations)).tolist()
    middle = len(order) // 2
    return observations[sorted(order[:middle])], observations[sorted(order[middle:])]


@torch.no_grad()
def gap_between(first: tl.Camera, second: tl.Camera, pixels: torch.Tensor) -> tuple[float, torch.Tensor]:
    """Return the cameras' RMS distance at pixels ``(N, 2)`` after the best rotation, and which pixels have one."""
    rays, has_ray = first.unproject(pixels)
    other_rays, has_other_ray = second.unproject(pixels)
    valid = has_ray & has_other_ray
    rotation = rotations.nearest(other_rays[valid].T @ rays[valid])
    projected, has_pixel = second.project(rays @ rotation.T)
    valid &= has_pixel
    return math.sqrt((projected - pixels)[valid].square().sum(-1).mean()), valid


@torch.no_grad()
def agreement(first: tl.Calibration, second: tl.Calibration) -> Agreement:
    pixels = torch.cat([each.observations.image_points[each.inliers] for each in (first, second)])
    gap, valid = gap_between(first.camera, second.camera, pixels)
    stated = sum(each.uncertainty(pixels)[0][valid].square().mean() for each in (first, second))
    errors = torch.cat([tl.evaluate(first, second.observations), tl.evaluate(second, first.observations)])
    return Agreement(gap, math.sqrt(stated), math.sqrt(errors[errors.isfinite()].square().mean()))


def by_halves(observations: tl.Observations, method: Method, splits: int, seed: int = 0) -> list[Agreement]:
    return [agreement(*map(method, split(observations, seed + n))) for n in range(splits)]


def methods(name: str) -> dict[str, Method]:
    """Return the defaults, and the plain fit under both kinds of uncertainty."""
    model = "fisheye" if "fisheye" in name else "brown"
    return {
        "Defaults": tl.calibrate,
        "Plain": lambda views: tl.calibrate(views, model, robust=False),
        "Plain, noise only": lambda views: tl.calibrate(views, model, robust=False, uncertainty="noise"),
    }


def pooled(found: list[Agreement]) -> Agreement:
    """Return the RMS of each figure over the splits."""
    return Agreement(*np.sqrt(np.square(found).mean(0)).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="see docs/data.md")
    parser.add_argument("--splits", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0, help="of the first split")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    print("| Set | Views | Gap, px: defaults | Plain | Held out, px: defaults | Plain ", end="")
    print("| Gap over stated: defaults | Plain | Plain, noise only |\n" + "|---" * 9 + "|")
    rows = []
    for path in sorted((arguments.data / "handheld").glob("*.csv")):
        views = tl.load_observations(path)
        found = [
            pooled(by_halves(views, each, arguments.splits, arguments.seed)) for each in methods(path.stem).values()
        ]
        row = [getattr(each, figure) for figure in ("gap", "held_out") for each in found[:2]]
        rows.append(row + [each.ratio for each in found])
        print(f"| {path.stem} | {len(views)} | {' | '.join(f'{value:.2f}' for value in rows[-1])} |", flush=True)
    gaps, plain_gaps, errors, plain_errors, *ratios = np.array(rows).T
    for name, values in zip(methods(""), ratios):
        print(f"{name}: gap over stated is {np.median(values):.2f} at the median, and {values.max():.2f} at worst.")
    print(
        f"Defaults over plain, as geometric means: gap {statistics.geometric_mean(gaps / plain_gaps):.2f}, "
        f"held-out error {statistics.geometric_mean(errors / plain_errors):.3f}."
    )


if __name__ == "__main__":
    main()
