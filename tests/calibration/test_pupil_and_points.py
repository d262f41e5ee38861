"""A moving pupil and a target's own points, against the truth that made the views."""

import json
import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchlens as tl
from experiments.photographs import true_error
from tests.cameras import brown_camera, observe, pixel_gap
from torchlens.geometry.pupil import Pupil

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
FISHEYE = tl.Camera.from_model("fisheye", (1280, 960), fx=420, k1=-0.02, k2=0.003)
BOARD = tl.targets.Chessboard(9, 6, 0.05)


def near_fisheye(pupil=0.003, seed=0, views=20, **options):
    """The board is about 0.3 away."""
    return tl.VirtualCamera(FISHEYE, BOARD, views=views, partial=True, pupil=pupil, seed=seed, **options)


def misprinted(views=20, size=2e-4):
    offsets = size * torch.randn(54, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return tl.VirtualCamera(brown_camera(), BOARD, views=views, target_shape=offsets), BOARD.points + offsets


def test_the_pupil_is_where_the_ray_that_leaves_it_says():
    points = torch.tensor([[0.2, -0.1, 0.1], [0.3, 0, -0.05], [0, 0, 0.3], [0.01, 0.02, 0.2]], dtype=torch.float64)
    for (x, y, z), moved in zip(points.tolist(), Pupil([0.004, 0.001])(points).tolist()):
        angle = lambda shift, x=x, y=y, z=z: math.atan2(math.hypot(x, y), z - shift)  # noqa: E731
        shift = brentq(lambda s, angle=angle: 0.004 * angle(s) ** 2 + 0.001 * angle(s) ** 4 - s, -0.01, 0.1, xtol=1e-15)
        assert moved == pytest.approx([x, y, z - shift], abs=1e-11)
    values = torch.tensor([0.004, 0.001], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values, points: Pupil(values)(points), (values, points.requires_grad_()))
    assert Pupil().to("meta")(points.to("meta")).shape == (4, 3)


def test_noise_free_views_give_back_the_pupil_and_the_far_camera():
    seen = near_fisheye((0.003, 0.0005)).observe()
    result = tl.calibrate(seen[::2], "fisheye", pupil=True)
    assert result.pupil.coefficients.tolist() == pytest.approx([0.003, 0.0005], abs=1e-9)
    assert pixel_gap(FISHEYE, result.camera) < 1e-5
    assert tl.evaluate(result, seen[1::2]).max() < 1e-5 < 0.3 < tl.evaluate(result.camera, seen[1::2]).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_auto_finds_the_pupil(seed):
    seen = near_fisheye(seed=seed).observe(0.1)
    result = tl.calibrate(seen)
    assert true_error(FISHEYE, result.camera) < 0.15 < 1.5 < true_error(FISHEYE, tl.calibrate(seen, pupil=False).camera)
    assert abs(result.parameters()["pupil_e1"] - 0.003) < 4 * result.std["pupil_e1"]
    assert result.target_shape is None
    assert "for far scenes" in " ".join(result.summary().split())


@pytest.mark.slow
def test_the_pupils_deviation_matches_its_scatter():
    virtual = near_fisheye(views=10)
    results = [tl.calibrate(virtual.observe(0.1), "fisheye", pupil=True, robust=False) for _ in range(60)]
    for name in Pupil.names:
        scatter = np.std([each.parameters()[name] for each in results])
        assert np.mean([each.std[name] for each in results]) == pytest.approx(scatter, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fisheye", "spline"])
def test_the_camera_for_a_distance(model):
    result = tl.calibrate(near_fisheye().observe(), model, pupil=True)
    pixels = result.observations.image_points[result.inliers]
    points = 0.5 * result.camera.unproject(pixels)[0]
    true = result.camera.project(result.pupil(points))[0]
    near, far = (
        (camera.project(points)[0] - true).norm(dim=-1).max() for camera in (result.camera_at(0.5), result.camera)
    )
    assert near < 0.1 < 3 < far
    assert result.camera_at(math.inf).values() == result.camera.values()
    for distance, message in ((0, "positive"), (0.001, "no central camera")):
        with pytest.raises(tl.CalibrationError, match=message):
            result.camera_at(distance)


def test_each_points_offset_is_found_with_its_deviation():
    virtual, real = misprinted(40)
    seen = virtual.observe(0.05)
    result, smooth = (tl.calibrate(seen[::2], "brown", target_warp=warp) for warp in ("points", True))
    errors = [(torch.pdist(each.target_shape(BOARD.points)) - torch.pdist(real)).std() for each in (result, smooth)]
    assert errors[0] < errors[1] / 5
    assert tl.evaluate(result, seen[1::2]).square().mean().sqrt() < 0.08 < tl.evaluate(smooth, seen[1::2]).mean() / 2
    # Most of an offset's deviation is what it shares with the smooth shape.
    assert errors[0] / 2 < result.target_shape.offsets_std.median() < 2e-4
    assert len(result.std) == len(result.covariance) == len(smooth.std)


@pytest.mark.slow
def test_auto_finds_misprinted_points_and_a_true_board_gets_none():
    assert tl.calibrate(misprinted()[0].observe(0.1)).target_shape.offsets is not None
    true = tl.calibrate(misprinted(size=0)[0].observe(0.1), "brown", target_warp="points")
    assert true.target_shape.offsets.abs().max() < 2e-5


@pytest.mark.slow
def test_a_board_of_two_thousand_points():
    board, offsets = tl.targets.Chessboard(50, 40, 0.006), 1e-4 * torch.randn(2000, 3, dtype=torch.float64)
    seen = tl.VirtualCamera(brown_camera(), board, views=10, target_shape=offsets).observe(0.05)
    result = tl.calibrate(seen, "brown", target_warp="points")
    assert (
        torch.pdist(result.target_shape(board.points)[::9]) - torch.pdist((board.points + offsets)[::9])
    ).std() < 3e-5


def test_reproject_goes_through_every_stage_with_a_graph_and_all_is_saved(tmp_path):
    seen = near_fisheye(target_shape=3e-4 * torch.randn(54, 3), views=8).observe(0.1)
    result = tl.calibrate(seen, "fisheye", target_warp="points", pupil=True)
    result.target_shape.offsets.requires_grad_()
    pixels = result.reproject()
    torch.testing.assert_close((pixels - seen.image_points)[seen.seen], result.residuals[seen.seen], atol=1e-8, rtol=0)
    pixels[seen.seen].sum().backward()
    moved = result.pupil.coefficients, result.camera.focal, result.poses.rotation, result.target_shape.offsets
    assert all(each.grad.abs().sum() > 0 for each in moved)
    document = json.loads(tl.save_calibration(result, tmp_path / "calibration.json").read_text())
    assert list(document["pupil"].values()) == result.pupil.coefficients.tolist()
    assert document["target_shape"]["offsets"] == result.target_shape.offsets.tolist()
    assert len(document["target_shape"]["points"]) == len(document["target_shape"]["offsets_std"]) == 54


@pytest.mark.slow
@pytest.mark.parametrize(("optimizer", "tolerance"), [("lm", 1e-5), ("lbfgs", 0.02)])
def test_lightning_fits_both(optimizer, tolerance):
    seen, options = (
        near_fisheye(target_shape=3e-4 * torch.randn(54, 3), views=8).observe(0.1),
        {"target_warp": "points", "pupil": True},
    )
    looped = tl.training.fit(seen, "fisheye", optimizer, **options)
    assert pixel_gap(tl.calibrate(seen, "fisheye", **options).camera, looped.camera) < tolerance


def test_the_layers_gradient_goes_through_the_pupil():
    seen = near_fisheye(views=5).observe(0.3)
    direction = torch.randn_like(seen.image_points)

    def focal(step):
        moved = tl.Observations(
            seen.target_points, seen.image_points + step * direction, seen.image_size, seen=seen.seen
        )
        return tl.nn.Calibrate("fisheye", pupil=True, target_warp=True)(moved)[0].focal[0]

    slope = torch.autograd.functional.jacobian(focal, torch.zeros((), dtype=torch.float64))
    assert slope.item() == pytest.approx((focal(1e-3) - focal(-1e-3)).item() / 2e-3, rel=1e-5)


def test_rendering_shows_the_pupil_and_the_bend():
    def bend(points):
        return points + torch.nn.functional.pad(0.3 * (points[..., :1] - 0.1) ** 2, (2, 0))

    camera, board = brown_camera((480, 360)), tl.targets.Chessboard(7, 4, 0.03)
    virtual = tl.VirtualCamera(camera, board, views=2, fill=0.5, pupil=0.03, target_shape=bend)
    found, plain = tl.detect(virtual.render(samples=5), board), tl.VirtualCamera(camera, board, poses=virtual.poses)
    gaps = [(found.image_points - each.observe().image_points).norm(dim=-1).max() for each in (virtual, plain)]
    assert gaps[0] < 0.25 < 1 < gaps[1]


@pytest.mark.parametrize("options", [{"target_warp": "all"}, {"pupil": 0.003}])
def test_mistakes_are_named(options):
    with pytest.raises(tl.CalibrationError, match=f"{next(iter(options))} must be"):
        tl.calibrate(observe(brown_camera(), 5), **options)
