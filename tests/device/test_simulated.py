"""A process cannot unload the simulated device, so its tests run in another one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(path.name for path in (Path(__file__).parent / "on_device").glob("test_*.py")))
def test_on_the_simulated_device(file):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-qrs",
        "--tb=short",
        "-p",
        "no:cacheprovider",
        f"tests/device/on_device/{file}",
    ]
    environment = os.environ | {"TORCHLENS_DEVICE": "sim"}
    run = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
    skipped = [line for line in run.stdout.splitlines() if line.startswith("SKIPPED")]
    assert all(re.search("TORCHLENS_DATA|only a GPU|only for Linux", line) for line in skipped)
