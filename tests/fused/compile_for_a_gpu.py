"""Compile kernels for an H100 instead of launching them, and print how many each call needs. It takes no GPU."""

import time
import types
import warnings

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchlens as tl
from tests.cameras import random_camera
from tests.fused.test_own_lenses import camera_with, elementary
from torchlens.fused import dispatch

BINARIES = set()


def compile_only(function, *arguments, run=triton.JITFunction.run, **options):
    BINARIES.add(run(function, *arguments, **options | {"warmup": True}).asm["cubin"])


def pretend_to_have_a_gpu():
    triton.runtime.driver.set_active(
        types.SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda _: 0,
            get_current_target=lambda: GPUTarget("cuda", 90, 32),
        )
    )
    triton.JITFunction.run = compile_only
    dispatch.DEVICES.add("cpu")


def report(name, call, given):
    start, before = time.perf_counter(), len(BINARIES)
    values = call(given.requires_grad_())[0]
    if values.requires_grad:
        values.sum().backward()
    print(f"{len(BINARIES) - before} kernels in {time.perf_counter() - start:.1f} s: {name}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("error", tl.CalibrationWarning)
    brown, fisheye = random_camera("brown").float(), random_camera("fisheye", size=(32, 24))
    own, rays = camera_with(elementary).cpu().float(), tl.stack([fisheye] * 20)
    own.distortion.scan_directions = 1
    pretend_to_have_a_gpu()
    report("unproject", brown.unproject, torch.rand(64, 2))
    report("another size", brown.unproject, torch.rand(3, 1)[1:, 0])
    report("project", brown.project, torch.rand(1000, 3))
    report("a camera for each ray, in float64", rays.unproject, torch.rand(20, 1, 2))
    report("a warp", tl.nn.Undistort(fisheye, rotation=[0, 0.1, 0]), torch.rand(1, 1, 24, 32))
    with torch.no_grad():
        report("every function", own.project, torch.rand(9, 3))
