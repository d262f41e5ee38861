"""The command as a whole process, beside what a user would otherwise run."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows

_OPENCV = """
import pathlib, sys
import cv2, numpy as np
board = np.float32([(x, y, 0) for y in range(6) for x in range(9)])
views = []
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.jpg")):
    grey = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    found, corners = cv2.findChessboardCorners(grey, (9, 6))
    if found:
        views.append(cv2.cornerSubPix(grey, corners, (5, 5), (-1, -1), (3, 30, 1e-3)))
print(cv2.calibrateCamera([board] * len(views), views, grey.shape[::-1], None, None)[:3])
"""


def whole_process(bench: Bench) -> Rows:
    yield "photos/chessboard", "Time", "Over import torch"
    if bench.data is None:
        yield "Skipped: it needs --data", "", ""
        return
    compileall.compile_dir(Path(tl.__file__).parent, quiet=1)  # As installing a package does.
    photos = str(bench.data / "photos/chessboard")
    with tempfile.TemporaryDirectory() as out:
        any_board = ["-m", "torchlens", "calibrate", photos, f"out={out}"]
        ours = [*any_board, "target.cols=9", "target.rows=6"]
        commands = {
            "import torch": ["-c", "import torch"],
            "An OpenCV script": ["-c", _OPENCV, photos],
            "torchlens calibrate, report=false": [*ours, "report=false"],
            "With the report": ours,
            "report=false, and the board's size worked out": [*any_board, "report=false"],
            "report=false second_look=false model=brown": [*ours, "report=false", "second_look=false", "model=brown"],
            "report=false trainer=cpu, so under Lightning": [*ours, "report=false", "trainer=cpu"],
        }
        run = partial(subprocess.run, capture_output=True, check=True)
        times = bench.race(*(partial(run, [sys.executable, *each]) for each in commands.values()), rounds=5)
    for name, seconds in zip(commands, times):
        yield name, f"{seconds:.2f} s", f"{seconds / times[0]:.2f}"
