"""The inverse and the warps."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import cv2
import kornia
import numpy as np
import torch
from torch import Tensor
from torch._inductor.utils import fresh_cache

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera, ms, views
from torchlens.solver import Problem


def _pixels() -> Tensor:
    return camera().pixel_grid(1000, 1000).reshape(-1, 2)


def _converged(pixels: np.ndarray, matrix: np.ndarray, k: np.ndarray) -> np.ndarray:
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 100, 1e-9)
    if hasattr(cv2, "undistortPointsIter"):
        return cv2.undistortPointsIter(pixels, matrix, k, None, None, criteria)
    return cv2.undistortPoints(pixels, matrix, k, criteria=criteria)


@torch.no_grad()
def _worst(answer: np.ndarray | Tensor) -> str:
    """The worst round trip of rays or plane points, in pixels."""
    points = torch.as_tensor(answer).detach().cpu().double().reshape(len(_pixels()), -1)
    rays = torch.nn.functional.pad(points, (0, 3 - points.shape[1]), value=1.0)
    return f"{(camera().project(rays)[0] - _pixels()).norm(dim=-1).max():.1g}"


def inverse(bench: Bench) -> Rows:
    yield "A million pixels", "torchlens", "Worst px", "Peer", "Its time", "Worst px", "Ratio"
    matrix, k = camera().to_opencv()
    double = camera().to(bench.device)
    single = camera().to(bench.device).float()
    precise = _pixels().to(bench.device)
    pixels = precise.float()
    tensors = [
        torch.tensor(values, dtype=torch.float32, device=bench.device)[None].requires_grad_() for values in (matrix, k)
    ]
    identity = torch.eye(3, device=bench.device)[None]

    def ours() -> Tensor:
        return single.unproject(pixels)[0]

    def kornias() -> Tensor:
        return kornia.geometry.undistort_points(pixels[None], *tensors, new_K=identity)

    races: list[tuple[str, Callable[[], Any], str, Callable[[], Any]]] = [
        (
            "float32",
            ours,
            "cv2.undistortPoints",
            partial(cv2.undistortPoints, _pixels().float().numpy()[:, None], matrix, k),
        ),
        ("float32", ours, "kornia undistort_points", kornias),
        (
            "float64",
            lambda: double.unproject(precise)[0],
            "OpenCV to convergence",
            partial(_converged, _pixels().numpy()[:, None], matrix, k),
        ),
    ]
    for label, own, name, other in races:
        with torch.no_grad():
            mine, peer = bench.race(own, other)
            row = label, ms(mine), _worst(own()), name, ms(peer), _worst(other()), f"{peer / mine:.1f}"
        yield row
    pixels.requires_grad_()
    mine, peer = bench.race(lambda: ours().sum().backward(), lambda: kornias().sum().backward())
    yield (
        "float32, forward and backward",
        ms(mine),
        "",
        "kornia undistort_points",
        ms(peer),
        "",
        f"{peer / mine:.1f}",
    )


def warp(bench: Bench) -> Rows:
    yield "A 1080p RGB float32 image", "Time", "Over ours"
    matrix, k = camera().to_opencv()
    image = torch.rand(1, 3, 1080, 1920, device=bench.device)
    layer = tl.nn.Undistort(camera().float()).to(bench.device)
    tensors = [torch.tensor(values, dtype=torch.float32, device=bench.device)[None] for values in (matrix, k)]
    maps = cv2.initUndistortRectifyMap(matrix, k, None, matrix, (1920, 1080), cv2.CV_32FC1)
    runs = {
        "Undistort, cached": partial(layer, image),
        "kornia undistort_image": partial(kornia.geometry.undistort_image, image, *tensors),
        "cv2.remap, maps given": partial(
            cv2.remap, image[0].permute(1, 2, 0).contiguous().cpu().numpy(), *maps, cv2.INTER_LINEAR
        ),
    }
    with torch.no_grad():
        times = bench.race(*runs.values())
    for name, seconds in zip(runs, times):
        yield name, ms(seconds), f"{seconds / times[0]:.1f}"


@torch.no_grad()
def compiled(bench: Bench) -> Rows:
    yield "torch.compile of", "Eager", "Compiled", "Ratio", "First call"
    lens, pixels = camera().to(bench.device).float(), _pixels().to(bench.device).float()
    rays = lens.unproject(pixels)[0]
    calibrate = partial(tl.calibrate, views(1000).to(bench.device), "brown", robust=False)
    kernel = torch.compile(Problem.normal_equations)

    def with_compiled_kernel() -> None:
        with mock.patch.object(Problem, "normal_equations", kernel):
            calibrate()

    jobs: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        name: (partial(method, points), partial(torch.compile(method, fullgraph=True), points))
        for name, method, points in (
            ("project, a million points", lens.project, rays),
            ("unproject, a million pixels", lens.unproject, pixels),
        )
    }
    jobs["the solver's kernel, in a calibration of 1,000 views"] = calibrate, with_compiled_kernel
    with fresh_cache():
        for name, (eager, fast) in jobs.items():
            first = bench.once(fast)
            slow, quick = bench.race(eager, fast, rounds=5)
            yield name, ms(slow), ms(quick), f"{slow / quick:.1f}", f"{first:.0f} s"
