"""The experiments that take seconds, at a small size."""

import math

import pytest

import torchlens as tl
from experiments import abdel_aziz, any_lens, drap, ma, mugica, photometric, predict_distortion, view_synthesis

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def test_mas_virtual_camera_gives_the_recomputed_order():
    comparison = tl.compare(ma.virtual_camera().observe(), skew=True)
    assert comparison.ranking("sse") == [f"ma{n}" for n in (4, 10, 9, 8, 7, 3, 6, 2, 1, 5)]


def test_draps_table_3(tmp_path, capsys):
    drap.table_3_and_map(tmp_path)
    assert "93.1% (93.4%); within 1 px: 98.0%" in capsys.readouterr().out


def test_abdel_azizs_second_row():
    assert abdel_aziz.predicted((3, 6, math.inf)) == pytest.approx((-0.9930, -1.0263), abs=5e-4)


def test_mugicas_photograph_is_fitted_down_to_its_noise():
    model = tl.models.Model("orthogonal_odd", terms=list(mugica.TRUTH))
    result = tl.calibrate(mugica.one_photograph().detach(), model, robust=False)
    assert result.rms == pytest.approx(0.24, abs=0.005)
    assert {name: result.camera.values()[name] for name in mugica.TRUTH} == pytest.approx(mugica.TRUTH, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_lenses_reach_the_optimum_with_no_guess(seed):
    model, _, virtual, observations = any_lens.random_case(seed)
    assert any_lens.ours(model, observations) == pytest.approx(
        any_lens.from_truth(model, virtual, observations), rel=1e-6
    )


@pytest.mark.slow
def test_a_lens_is_learned_from_images():
    assert tl.analysis.diff(*photometric.learn(), align=False).mean < 0.02


@pytest.mark.slow
def test_a_network_learns_through_the_layer():
    uncorrected, learned = predict_distortion.train(steps=80)
    assert learned < uncorrected / 2


@pytest.mark.slow
def test_a_lens_and_a_depth_are_learned_together():
    *_, before, after = view_synthesis.learn(steps=150)
    assert before.mean_px > 5 > 0.5 > after.mean_px
    assert before.depth > 0.2 > 0.03 > after.depth
