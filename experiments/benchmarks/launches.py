"""Kernel launches and waits for the device, as the tests' simulated device counts them. It is no GPU."""

import subprocess
import sys
import warnings

import torch

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera, views


def counts(bench: Bench) -> Rows:
    """A process cannot unload the simulator, so the counting runs in another."""
    yield "On the simulated device", "Launches", "Waits"
    run = subprocess.run([sys.executable, "-m", __name__], capture_output=True, text=True, check=True)
    yield from (line.split("|") for line in run.stdout.splitlines())


def main() -> None:
    from tests.device import simulator

    warnings.simplefilter("ignore", tl.CalibrationWarning)
    frozen = camera().to(simulator.DEVICE, torch.float32).requires_grad_(False)
    points = (torch.rand(1000, 3) + torch.tensor([-0.5, -0.5, 1])).to(simulator.DEVICE)
    pixels = frozen.project(points)[0]
    observations = views(20).to(simulator.DEVICE)
    runs = {
        "project, frozen brown camera": lambda: frozen.project(points),
        "unproject, the same": lambda: frozen.unproject(pixels),
        "Plain calibration, 20 views": lambda: tl.calibrate(observations, "brown", robust=False),
        "All defaults, 20 views": lambda: tl.calibrate(observations),
    }
    for name, run in runs.items():
        run()
        simulator.reset()
        run()
        print(f"{name}|{simulator.launches.total():,}|{simulator.syncs.total() + simulator.uploads.total():,}")


if __name__ == "__main__":
    main()
