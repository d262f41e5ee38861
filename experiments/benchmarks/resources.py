"""Memory and start-up, each measured in a process of its own."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cv2
import numpy as np

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera, ms

# The kernel's own high-water mark: unlike ru_maxrss, it does not start at the parent's size.
_PEAK = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
_CALIBRATE = """
import torch, torchlens as tl
from experiments.benchmarks.timing import Bench, views
device = torch.device({device!r})
small, large = (views(count).to(device) for count in (1000, 10000))
runs = (lambda v=v: tl.calibrate(v, "brown", robust=False) for v in (small, large))
print(*Bench(device, None).race(*runs, rounds=5))"""


def _python(*arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False).stdout


def with_peak(code: str) -> list[float] | None:
    """The numbers that the code prints, then its peak memory in GB. None where that cannot be read."""
    if not Path("/proc/self/status").exists():
        return None
    *printed, peak = map(float, _python("-c", code + _PEAK).split())
    return [*printed, peak / 2**20]


def peak_memory(bench: Bench, arguments: list[str]) -> tuple[str, str]:
    """The time and the memory that a command takes."""
    if not Path("/proc/self/status").exists():
        return "Skipped", "It is read from Linux's /proc"
    code = f"from torchlens.cli.main import main\nassert not main({arguments!r})" + _PEAK
    printed = []
    seconds = bench.once(lambda: printed.append(_python("-c", code)))
    return f"{seconds:.1f} s", f"{float(printed[0].split()[-1]) / 2**20:.2f} GB"


def scale(bench: Bench) -> Rows:
    yield "Job", "Time", "Peak memory of the process"
    if (measured := with_peak(_CALIBRATE.format(device=str(bench.device)))) is None:
        yield "Skipped", "", "It is read from Linux's /proc"
        return
    small, large, peak = measured
    yield "10,000 views", f"{ms(large)}, {large / small:.1f} times the {ms(small)} of 1,000", f"{peak:.2f} GB"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tl.save_camera(camera().crop(150, 0, 1620, 1080).resize((6000, 4000)), folder / "camera.json")
        cv2.imwrite(
            str(folder / "in.tif"),
            cv2.resize(np.random.default_rng(0).integers(0, 65535, (40, 60, 3), np.uint16), (6000, 4000)),
        )
        arguments = [
            "undistort",
            str(folder / "camera.json"),
            str(folder / "in.tif"),
            f"out={folder / 'out'}",
        ]
        yield "torchlens undistort, 24 megapixels of 16-bit RGB", *peak_memory(bench, arguments)


def startup(bench: Bench) -> Rows:
    yield "Command", "Time"
    commands = {
        "torchlens --help": ("-m", "torchlens", "--help"),
        "torchlens calibrat": ("-m", "torchlens", "calibrat"),
        "import torchlens": ("-c", "import torchlens"),
        "import torch": ("-c", "import torch"),
        "from torchlens import Camera, calibrate": ("-c", "from torchlens import Camera, calibrate"),
    }
    yield from zip(
        commands,
        map(ms, bench.race(*(partial(_python, *command) for command in commands.values()), rounds=5)),
    )
