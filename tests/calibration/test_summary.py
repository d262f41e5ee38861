"""The summary is read at a glance."""

import re

import pytest

import torchlens as tl
from torchlens.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def test_the_focal_length_is_that_at_the_centre_for_every_model():
    # On the axis, the unified model's focal length is fx / (1 + xi).
    truth = tl.Camera.from_model("unified", (1280, 960), fx=1000, xi=1.5)
    summary = tl.calibrate(tl.VirtualCamera(truth, views=12).observe(noise=0.05), "unified").summary()
    focal = re.search(r"Focal length +fx ([\d.]+) \+- ([\d.]+)", summary)
    assert float(focal[1]) == pytest.approx(400, abs=4 * float(focal[2]))
    assert float(focal[2]) < 1


@pytest.mark.slow
def test_the_command_prints_a_short_answer(data, tmp_path, capsys):
    target = ["target.cols=9", "target.rows=6"]
    assert main(["calibrate", str(data / "photos/cut-off"), *target, f"out={tmp_path}", "report=false"]) == 0
    printed = capsys.readouterr()
    assert "Warning:" in printed.out
    assert len((printed.out + printed.err).splitlines()) <= 16
