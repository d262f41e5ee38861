import csv

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe, random_camera
from torchlens.analysis import study_blocks

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


@pytest.mark.parametrize("name", ["brown", "fisheye"])
def test_a_batch_equals_a_loop_and_a_broken_trial_affects_no_other(name):
    seen = observe(random_camera(name), 36)
    pixels = seen.image_points.clone()
    pixels[6:12], pixels[12:18] = torch.rand(6, 80, 2) * 900, 0
    trials = tl.analysis.calibrate_trials(tl.Observations(seen.target_points, pixels, seen.image_size), 6, name)
    for trial in (0, 3, 4, 5):
        alone = tl.calibrate(seen[6 * trial : 6 * trial + 6], name, robust=False)
        assert trials.converged[trial]
        assert trials.rms[trial].item() == pytest.approx(alone.rms, rel=1e-8)
        assert trials.std[trial].tolist() == pytest.approx(list(alone.std.values()), rel=1e-3)
    assert not trials.converged[2]


def test_study_shows_bias_and_spread():
    result = tl.analysis.study(brown_camera(), ["brown", "pinhole"], noise=[0.1, 0.4], views=8, trials=60)
    rows = {(row.model, row.noise, row.quantity): row for row in result.statistics()}
    for noise in (0.1, 0.4):
        row = rows["brown", noise, "fx"]
        assert row.spread == pytest.approx(row.predicted_spread, rel=0.3)
        assert abs(row.bias) < 0.5 * row.spread
        assert rows["pinhole", noise, "pixel_error"].rms_error > 10 * rows["brown", noise, "pixel_error"].rms_error
    assert len(tl.report.plot_study(result).axes) == 3


def test_study_repeats_exactly_and_resumes(tmp_path, monkeypatch):
    def run(out):
        return tl.analysis.study(brown_camera(), noise=[0.1, 0.2, 0.3], views=5, trials=4, seed=0, out=tmp_path / out)

    run("whole")
    solved, real = [], study_blocks.calibrate_trials

    def interrupted(*arguments):
        solved.append(1)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(study_blocks, "calibrate_trials", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("parts")
    assert {row["noise"] for row in csv.DictReader((tmp_path / "parts/study.csv").read_text().splitlines())} == {
        "0.1",
        "0.2",
    }
    run("parts")
    assert len(solved) == 4
    assert (tmp_path / "parts/study.csv").read_bytes() == (tmp_path / "whole/study.csv").read_bytes()
