"""The interpreter accepts more than the compiler does, so the kernels are also compiled for a real architecture."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_kernels_compile_for_an_h100():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.fused.compile_for_a_gpu"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-4000:]
    # A scan, a forward and a backward kernel. Other sizes and strides need none, and the scan serves both directions.
    assert [int(line.split()[0]) for line in run.stdout.splitlines()] == [3, 0, 2, 3, 3, 2]
