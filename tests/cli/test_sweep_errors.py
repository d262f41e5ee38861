"""A sweep ranks the cameras that its jobs returned, on the same points."""

import csv
from pathlib import Path

import pytest

import torchlens as tl
from tests.cameras import brown_camera, observe
from torchlens.cli.main import main

VIEWS = observe(brown_camera(), 6, noise=0.1)
# Each coordinate has that noise, and a pose takes 3 of the 80 points of a view.
TRUE_CAMERAS_ERROR = 0.1 * (2 * 77 / 80) ** 0.5


def errors(tmp_path, command, *settings):
    tl.save_observations(VIEWS, tmp_path / "views.csv")
    assert main([command, str(tmp_path / "views.csv"), "-m", *settings, f"out={tmp_path}/sweep"]) == 0
    rows = csv.DictReader(Path(tmp_path, "sweep/sweep.csv").read_text().splitlines())
    return [error for _, error in sorted((row["job"], float(row["error_px"])) for row in rows)]


def test_an_unconverged_job_has_the_error_of_its_own_camera(tmp_path):
    settings = ["model=brown", "robust=false", "report=false", "trainer.max_epochs=1,100", "initial={k1:0.1}"]
    stopped, converged = errors(tmp_path, "calibrate", *settings)
    own = tl.evaluate(tl.load_camera(tmp_path / "sweep/0/calibration.json"), VIEWS).square().mean().sqrt().item()
    assert own > 1.1 * converged
    assert stopped == pytest.approx(own, rel=0.03)
    assert converged == pytest.approx(TRUE_CAMERAS_ERROR, rel=0.05)


@pytest.mark.parametrize(
    ("command", "settings"), [("calibrate", "model=brown report=false"), ("compare", "models=[brown] robust=true")]
)
def test_rejecting_good_points_does_not_win(tmp_path, command, settings):
    tight, usual = errors(tmp_path, command, *settings.split(), "outlier_threshold=0.17,null")
    assert tight > usual == pytest.approx(TRUE_CAMERAS_ERROR, rel=0.05)
