"""A lens as a layer in training, beside kornia and beside a plain copy of the same bytes."""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import kornia
import torch
from kornia.geometry.camera import distort_points_kannala_brandt, undistort_points_kannala_brandt
from torch import Tensor

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera

HEADER = "torchlens", "kornia", "kornia over ours", "Ours over a copy", "Peak memory over kornia's"


@dataclass
class Job:
    """A call, and the tensors that learn from it. The first of them changes after each call."""

    call: Callable[[], Tensor]
    learned: Sequence[Tensor]

    def __call__(self) -> None:
        values = self.call()
        if self.learned:
            torch.autograd.grad(values.sum(), self.learned)
            self.learned[0].data.mul_(1 + 2e-7)


def _lens(bench: Bench, model: str, size: tuple[int, int] = (1920, 1080)) -> tl.Camera:
    fisheye = tl.Camera.from_model("fisheye", (1920, 1080), fx=700, k1=-0.02, k2=0.004)
    return (camera() if model == "brown" else fisheye).resize(size, tied=False).to(bench.device, torch.float32)


def _peak(bench: Bench, job: Job) -> int:
    torch.cuda.reset_peak_memory_stats(bench.device)
    before = torch.cuda.memory_allocated(bench.device)
    job()
    return torch.cuda.max_memory_allocated(bench.device) - before


def _race(bench: Bench, ours: Job, theirs: Job | None, input_bytes: int) -> list[str]:
    """The copy reads and writes as many bytes in all as our forward pass does."""
    source = torch.empty((input_bytes + ours.call().nbytes) // 2, dtype=torch.uint8, device=bench.device)
    copy = partial(torch.empty_like(source).copy_, source)
    mine, copied, *peer = bench.race(ours, copy, *([theirs] if theirs else []), rounds=7)
    has_memory = theirs is not None and bench.device.type == "cuda"
    return [
        f"{mine * 1e3:,.2f} ms",
        *((f"{peer[0] * 1e3:,.2f} ms", f"{peer[0] / mine:.2f}") if peer else ("", "")),
        f"{mine / copied:,.1f}",
        f"{_peak(bench, ours) / _peak(bench, theirs):.2f}" if theirs and has_memory else "",
    ]


def _kornia_points(model: str, direction: str, points: Tensor, matrix: Tensor, k: Tensor) -> Tensor:
    """Take points ``(B, N, ...)`` to what our ``project`` or ``unproject`` returns."""
    identity = torch.eye(3, device=points.device)[None]
    values = torch.cat([matrix[:, [0, 1, 0, 1], [0, 1, 2, 2]], k], -1)[:, None] if model == "fisheye" else k
    if direction == "project":
        plane = kornia.geometry.convert_points_from_homogeneous(points)
        if model == "brown":
            return kornia.geometry.distort_points(plane, matrix, k, new_K=identity)
        return distort_points_kannala_brandt(plane, values)
    if model == "brown":
        plane = kornia.geometry.undistort_points(points, matrix, k, new_K=identity)
    else:
        plane = undistort_points_kannala_brandt(points, values)
    return torch.nn.functional.normalize(kornia.geometry.convert_points_to_homogeneous(plane), dim=-1)


def _inputs(lens: tl.Camera, count: int) -> Iterator[tuple[str, Tensor]]:
    pixels = ((0.1 + 0.8 * torch.rand(count, 2)) * torch.tensor(lens.image_size)).to(lens.focal.device)
    with torch.no_grad():
        rays = lens.unproject(pixels)[0]
    yield from (("project", rays), ("unproject", pixels))


def _numbers(lens: tl.Camera, learns: bool) -> list[Tensor]:
    """Return coefficients ``(B, P)`` and matrices ``(B, 3, 3)`` for kornia."""
    k, matrix = lens.distortion.coefficients, lens.matrix
    return [each.detach().clone().requires_grad_(learns) for each in (k.view(-1, k.shape[-1]), matrix.view(-1, 3, 3))]


def _learned(lens: tl.Camera, learns: bool) -> list[Tensor]:
    lens.requires_grad_(learns)
    return [lens.distortion.coefficients, lens.focal, lens.centre] * learns


def points(bench: Bench) -> Rows:
    yield "Points, in float32", *HEADER
    counts = (4096, 1_000_000, 16_000_000) if bench.device.type == "cuda" else (4096, 1_000_000)
    for model, learns, count in itertools.product(("brown", "fisheye"), (False, True), counts):
        lens = _lens(bench, model)
        k, matrix = _numbers(lens, learns)
        for direction, given in _inputs(lens, count):
            ours = Job(lambda: getattr(lens, direction)(given)[0], _learned(lens, learns))  # noqa: B023
            theirs = Job(partial(_kornia_points, model, direction, given[None], matrix, k), [k, matrix] * learns)
            label = f"{model}, {direction}, {count:,}, {'learning' if learns else 'frozen'}"
            yield label, *_race(bench, ours, theirs, given.nbytes)


def _varied(lens: tl.Camera, count: int) -> tl.Camera:
    vector = lens.vector().detach()
    return lens.with_vector(vector * (1 + 0.02 * torch.randn(count, len(vector)).to(vector)))


def rays(bench: Bench) -> Rows:
    yield "8,192 rays of 200 cameras", *HEADER
    index = torch.randint(200, (8192,), device=bench.device)
    for model, learns in itertools.product(("brown", "fisheye"), (False, True)):
        lens = _lens(bench, model)
        cameras = _varied(lens, 200)
        k, matrix = _numbers(cameras, learns)
        for direction, given in _inputs(lens, 8192):
            own = given[:, None]
            ours = Job(lambda: getattr(cameras.select(index), direction)(own)[0], _learned(cameras, learns))  # noqa: B023
            theirs = Job(lambda: _kornia_points(model, direction, own, matrix[index], k[index]), [k, matrix] * learns)  # noqa: B023
            label = f"{model}, {direction}, {'learning' if learns else 'frozen'}"
            yield label, *_race(bench, ours, theirs, given.nbytes)


def _predicted(lens: tl.Camera, k: Tensor) -> tl.Camera:
    return lens.with_values(dict(zip(lens.distortion.names, (1 * k).unbind(-1))))


def predicted_points(bench: Bench) -> Rows:
    yield "256 predicted lenses, with 256 points each", *HEADER
    for model, folding in itertools.product(("brown", "fisheye"), (0, 16)):
        lens = _lens(bench, model).requires_grad_(False)
        k, matrix = _numbers(_varied(lens, 256), True)
        k.data[:folding, 0] = -0.5
        for direction, flat in _inputs(lens, 256 * 256):
            given = flat.view(256, 256, -1)
            ours = Job(lambda: getattr(_predicted(lens, k), direction)(given)[0], [k])  # noqa: B023
            theirs = Job(partial(_kornia_points, model, direction, given, matrix.detach(), k), [k])
            yield f"{model}, {direction}, {folding} fold within the image", *_race(bench, ours, theirs, given.nbytes)


def warps(bench: Bench) -> Rows:
    """The peer is always kornia's ``undistort_image``, as it has no fisheye warp and no ``Distort``."""
    yield "16 predicted lenses, at 768 x 512", *HEADER
    images = torch.rand(16, 3, 512, 768, device=bench.device)
    for model, layer, learns in itertools.product(
        ("brown", "fisheye"), (tl.nn.Undistort, tl.nn.Distort), (False, True)
    ):
        lens = _lens(bench, model, (768, 432)).crop(0, -40, 768, 512).requires_grad_(False)
        k, matrix = _numbers(_varied(lens, 16), learns)
        ours = Job(lambda: layer(_predicted(lens, k))(images)[0], [k] * learns)  # noqa: B023
        theirs = Job(partial(kornia.geometry.undistort_image, images, matrix.detach(), k), [k] * learns)
        label = f"{model}, {layer.__name__}, {'learning' if learns else 'frozen'}"
        yield label, *_race(bench, ours, theirs, images.nbytes)


def reproject(bench: Bench) -> Rows:
    yield "Reproject, 12 of 640 x 192; kornia has no lens", *HEADER
    images = torch.rand(12, 3, 192, 640, device=bench.device)
    depth = (5 + images[:, :1]).requires_grad_()
    poses = tl.Poses(0.02 * torch.randn(12, 3), 0.1 * torch.randn(12, 3)).to(bench.device)
    motion = poses.matrices.detach().requires_grad_()
    for model in ("brown", "fisheye"):
        lens = _lens(bench, model, (640, 360)).crop(0, 84, 640, 192, tied=False)
        matrix = lens.matrix.detach().repeat(12, 1, 1).requires_grad_()
        learned = [*_learned(lens, True), depth, *poses.parameters()]
        ours = Job(lambda: tl.nn.Reproject()(images, lens, lens, depth, poses)[0], learned)  # noqa: B023
        theirs = Job(partial(kornia.geometry.warp_frame_depth, images, depth, motion, matrix), [matrix, depth, motion])
        yield f"{model}, learning", *_race(bench, ours, theirs, images.nbytes + depth.nbytes)


def first_call(bench: Bench) -> Rows:
    """Each is a new process. The first of a pair finds no kernel on disk."""
    yield "The first forward and backward pass", "Nothing cached", "From the disk"
    for model, direction in itertools.product(("brown", "fisheye"), ("project", "unproject")):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", __name__, str(bench.device), model, direction]
            environment = os.environ | {"TRITON_CACHE_DIR": folder}
            times = [subprocess.check_output(command, env=environment, text=True).strip() for _ in range(2)]
        yield f"{model}, {direction}", *times


def _time_a_first_call(device: str, model: str, direction: str) -> None:
    bench = Bench(torch.device(device), None)
    lens, given = _lens(bench, model), torch.rand(4096, 3 if direction == "project" else 2, device=device)
    print(f"{bench.once(Job(lambda: getattr(lens, direction)(given)[0], _learned(lens, True))):.1f} s")


if __name__ == "__main__":
    _time_a_first_call(*sys.argv[1:])
