"""The speed and memory of calibrating rigs."""

from functools import partial

import cv2

import torchlens as tl
from experiments.benchmarks.resources import with_peak
from experiments.benchmarks.timing import Bench, Rows, camera, ms

_LARGE = """
import time, warnings, torchlens as tl
from experiments.benchmarks.rigs import row_of_cameras
warnings.simplefilter("ignore")
tl.calibrate_rig(row_of_cameras(2, 10), **{options})
views = {{name: own.to({device!r}) for name, own in row_of_cameras(16, {frames}).items()}}
start = time.perf_counter()
tl.calibrate_rig(views, **{options})
print(time.perf_counter() - start, sum(own.point_count for own in views.values()))"""


def row_of_cameras(cameras: int, frames: int) -> dict[str, tl.Observations]:
    """All see every frame, each as much of the target as is in its image. Rounded to float32, for OpenCV."""
    board = tl.targets.Chessboard(14, 10, 0.03)
    rotations = [[0.002 * n, 0.01 * n / cameras, -0.003 * n] for n in range(1, cameras)]
    rig = tl.Rig(
        [camera() for _ in range(cameras)], tl.Poses(rotations, [[-0.1 * n / cameras, 0, 0] for n in range(1, cameras)])
    )
    virtual = tl.VirtualRig(
        rig, board, poses=tl.VirtualCamera(camera().crop(200, 50, 1620, 980), board, views=frames).poses, partial=True
    )
    return {
        name: tl.Observations(
            own.target_points.float(), own.image_points.float(), own.image_size, seen=own.seen, names=own.names
        )
        for name, own in virtual.observe(0.2).items()
    }


def against_opencv(bench: Bench) -> Rows:
    yield "Pairs of 140 points", "torchlens", "cv2.stereoCalibrate", "Ratio", "RMS differs by"
    for count, rounds in ((20, 11), (100, 7)):
        views = row_of_cameras(2, count)
        left, right = views.values()
        assert left.point_count == right.point_count == 140 * count
        arrays = (list(each.float().numpy()) for each in (left.target_points, left.image_points, right.image_points))
        theirs = partial(cv2.stereoCalibrate, *arrays, None, None, None, None, left.image_size, flags=0)
        ours = partial(
            tl.calibrate_rig, {name: own.to(bench.device) for name, own in views.items()}, "brown", robust=False
        )
        mine, peer = bench.race(ours, theirs, rounds=rounds)
        yield count, ms(mine), ms(peer), f"{peer / mine:.1f}", f"{abs(ours().rms - theirs()[0]):.0e}"


def scale(bench: Bench) -> Rows:
    yield "16 cameras", "Points", "Time", "Peak memory of the process"
    plain = {"model": "brown", "robust": False}
    for label, frames, options in (*(("brown, plain", n, plain) for n in (250, 500, 1000)), ("defaults", 1000, {})):
        if (measured := with_peak(_LARGE.format(options=options, frames=frames, device=str(bench.device)))) is None:
            yield "Skipped", "", "", "It is read from Linux's /proc"
            return
        seconds, points, peak = measured
        yield f"{frames:,} frames, {label}", f"{points:,.0f}", f"{seconds:.1f} s", f"{peak:.2f} GB"
