"""Kernel launches and waits for the device, as the tests' simulated device counts them. It is no GPU."""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera, views


def counts(bench: Bench) -> Rows:
    """A process cannot unload the simulator, so the counting runs in another."""
    yield "On the simulated device", "Launches", "Waits"
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    run = subprocess.run([sys.executable, "-m", __name__], env=environment, capture_output=True, text=True, check=True)
    yield from (line.split("|") for line in run.stdout.splitlines())


def main() -> None:
    from tests.device import simulator

    warnings.simplefilter("ignore", tl.CalibrationWarning)
    lens = camera().to(simulator.DEVICE, torch.float32)
    frozen = lens.with_values({}).requires_grad_(False)
    points = (torch.rand(1000, 3) + torch.tensor([-0.5, -0.5, 1])).to(simulator.DEVICE)
    pixels = frozen.project(points)[0]
    images = points.new_ones(1, 1, 18, 32)
    small = lens.resize((32, 18), tied=False)
    poses = tl.Poses([[0.0, 0.1, 0]], [[0.1, 0, 0]]).to(simulator.DEVICE, torch.float32)

    def learning(call: Callable[[], Sequence[Tensor]]) -> Callable[[], object]:
        return lambda: call()[0].sum().backward()

    observations = views(20).to(simulator.DEVICE)
    runs = {
        "project, frozen brown camera": lambda: frozen.project(points),
        "unproject, the same": lambda: frozen.unproject(pixels),
        "project, learning, with the backward pass": learning(lambda: lens.project(points)),
        "unproject, the same again": learning(lambda: lens.unproject(pixels)),
        "Distort, learning": learning(lambda: tl.nn.Distort(small)(images)),
        "Reproject, learning": learning(lambda: tl.nn.Reproject()(images, small, small, images, poses)),
        "Plain calibration, 20 views": lambda: tl.calibrate(observations, "brown", robust=False),
        "All defaults, 20 views": lambda: tl.calibrate(observations),
    }
    for name, run in runs.items():
        with simulator.fused_kernels():
            run()
            simulator.reset()
            run()
        print(f"{name}|{simulator.launches.total():,}|{simulator.syncs.total() + simulator.uploads.total():,}")


if __name__ == "__main__":
    main()
