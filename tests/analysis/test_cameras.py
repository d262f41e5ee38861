import math

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe, pixel_gap, random_camera
from torchlens.geometry import rotations
from torchlens.models import Model


def test_diff_of_a_known_change():
    camera = tl.Camera.from_model("pinhole", (801, 601), fx=500)
    assert tl.analysis.diff(camera, camera).worst < 1e-9
    assert tl.analysis.diff(camera, camera.with_values({"fx": 505, "fy": 505})).worst == pytest.approx(5)
    with pytest.raises(tl.CalibrationError, match="different images"):
        tl.analysis.diff(camera, brown_camera())


def test_diff_discounts_what_a_rotation_absorbs():
    camera = tl.Camera.from_model("pinhole", (801, 601), fx=20_000)
    shifted = camera.with_values({"cx": 410})
    assert tl.analysis.diff(camera, shifted, align=False).mean == pytest.approx(10)
    aligned = tl.analysis.diff(camera, shifted)
    assert aligned.worst < 0.01
    assert aligned.rotation.tolist() == pytest.approx([0, -10 / 20_000, 0], abs=1e-6)


def test_approximation_finds_an_exact_equivalent():
    unified = tl.Camera.from_model("unified", (1280, 960), fx=900, xi=0.8)
    eucm = tl.analysis.approximate(unified, "eucm").camera
    assert [eucm.values()[name] for name in ("fx", "alpha", "beta")] == pytest.approx([500, 0.8 / 1.8, 1])


@pytest.mark.parametrize("rotate", [False, True])
def test_approximation_states_its_true_error(rotate):
    camera = random_camera("orthogonal_odd")
    fitted, _, difference = tl.analysis.approximate(camera, "opencv8", rotate=rotate)
    pixels = camera.pixel_grid(200, 150)
    errors = (
        fitted.project(camera.unproject(pixels)[0] @ rotations.to_matrix(difference.rotation).T)[0] - pixels
    ).norm(dim=-1)
    assert [difference.worst, difference.mean] == pytest.approx([errors.max().item(), errors.mean().item()], rel=0.03)
    assert (difference.degrees > 0) == rotate


def test_browns_decentring_is_a_tilt_and_a_tangential_term():
    p1, p2, f, corner = 2e-4, -3e-4, 1000, 0.8
    camera = tl.Camera.from_model("brown", (1280, 960), fx=f, p1=p1, p2=p2)
    parts = tl.analysis.decompose(camera)
    expected = dict.fromkeys(parts.terms, 0) | {"d1": p1 * corner**2 * f, "d2": -p2 * corner**2 * f}
    assert parts.terms == pytest.approx(expected, abs=1e-3)
    assert (parts.camera.centre - camera.centre).abs().tolist() == pytest.approx(
        [3 * abs(p2) * f, 3 * p1 * f], rel=0.01
    )
    assert parts.difference.worst < 1e-3
    before = (camera.distortion(plane := (camera.pixel_grid(99, 75) - camera.centre) / f) - plane).square().sum(
        -1
    ).mean().sqrt() * f
    assert math.hypot(*parts.shares.values()) < 0.4 * before


@pytest.mark.slow
def test_stages_find_the_true_terms():
    model = Model("orthogonal_odd", terms=["a2", "a3", "d1"])
    camera = tl.Camera.from_model(model, (1280, 960), fx=1000, a2=-12, a3=2, d1=3)
    staged = tl.analysis.fit_in_stages(observe(camera, 24, 0.1), robust=False)
    assert staged.best.basis == "odd"
    assert staged.result.camera.distortion.names == ("a2", "a3", "d1")
    assert len(tl.report.plot_stages(staged).axes) == 10


def test_any_camera_converts_to_a_format_that_represents_it(tmp_path):
    camera = tl.Camera.from_model("ma10", (640, 480), fx=831.7, skew=0.2, k1=1.279, k2=-0.0119, k3=1.5478)
    with pytest.raises(tl.CalibrationError, match="cannot represent"):
        tl.save_camera(camera, tmp_path / "camera.yml")
    converted = tl.convert_camera(camera, "opencv", rotate=False)
    tl.save_camera(converted.camera, tmp_path / "camera.yml")
    assert pixel_gap(camera, tl.load_camera(tmp_path / "camera.yml")) == pytest.approx(
        converted.difference.worst, rel=0.05
    )
    assert converted.difference.worst < 0.15
    assert tl.convert_camera(brown_camera(), "ros").difference is None


def test_rays_that_a_model_cannot_reach_are_reported():
    difference = tl.analysis.approximate(tl.Camera.from_model("fisheye", (800, 800), fx=250), "opencv8").difference
    assert difference.lost > 0.2
    assert "no pixel" in str(difference)
    assert torch.isfinite(difference.offsets).all()
