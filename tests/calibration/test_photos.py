"""From photographs to a camera, against the truth that they were rendered from."""

import json

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from experiments import photographs
from tests.cameras import observe, pixel_gap
from tests.scenes import BOARD, CAMERA, CUT_OFF, WHOLE, chequer, misses, pasted, scene, write_folder
from torchlens.calibration import CalibrationOptions
from torchlens.calibration.bootstrap import BootstrapCalibration
from torchlens.targets import AprilGrid, Charuco, Chessboard, CircleGrid

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def rms(errors):
    return errors.square().mean().sqrt().item()


@pytest.mark.slow
def test_far_truer_than_an_opencv_script():
    errors = []
    for seed in (100, 101):
        virtual, images = photographs.rendered_set(seed)
        result = tl.calibrate_photos(images, photographs.BOARD)
        assert (len(result.poses), result.warnings) == (20, [])
        errors.append(
            [photographs.true_error(virtual.camera, c) for c in (result.camera, photographs.opencv_script(images))]
        )
    ours, theirs = np.mean(errors, 0)
    assert ours < theirs / 8


@pytest.mark.slow
@pytest.mark.parametrize(
    "target", [BOARD, Charuco(7, 5, 0.03), Charuco(6, 4, 0.03, legacy=True), AprilGrid(4, 3, 0.03)], ids=repr
)
def test_guided_refinement_finds_nearly_every_corner_and_measures_it_better(target):
    images, truth = scene(target)
    first, second = (tl.calibrate_photos(images, target, "brown", second_look=look) for look in (False, True))
    assert second.observations.point_count >= max(first.observations.point_count - 2, 0.94 * truth.point_count)
    assert misses(second.observations, truth).max() < 0.4
    assert rms(misses(second.observations, truth)) < min(0.05, rms(misses(first.observations, truth)))


@pytest.mark.slow
@pytest.mark.parametrize("asymmetric", [False, True])
def test_the_bias_of_large_dots_is_removed(asymmetric):
    target = CircleGrid(3, 5, 0.03, True) if asymmetric else CircleGrid(4, 3, 0.04)
    virtual = tl.VirtualCamera(CAMERA, target, views=8, fill=0.6, tilt=40)
    images, true = virtual.render(gamma=2.2, vignetting=0.3), virtual.observe().image_points
    first, second = (
        rms(
            torch.cdist(
                tl.calibrate_photos(images, target, "brown", second_look=look).observations.image_points, true
            ).amin(-1)
        )
        for look in (False, True)
    )
    assert second < 0.03
    assert first > 5 * second


def spoiled(kind, image, corners, rng):
    middle = corners[rng.integers(len(corners))].astype(int)
    level = int(rng.choice([20, 120, 235]))
    if kind == "a thumb":
        return cv2.circle(image.copy(), middle.tolist(), int(rng.integers(10, 45)), level, -1)
    if kind == "an arm":
        return cv2.line(image.copy(), (middle - (90, 600)).tolist(), (middle + (90, 600)).tolist(), level, 24)
    if kind == "a larger board":
        return pasted(image, chequer(12, 9, 14, 10), corners)
    if kind == "a smaller board":
        return pasted(image, chequer(5, 4, 30, 10), corners)
    if kind == "a reflection":
        return pasted(image, cv2.resize(scene().images[0][:, ::-1], None, fx=0.33, fy=0.33) // 2 + 40, corners)
    board = cv2.fillConvexPoly(np.zeros_like(image), cv2.convexHull(corners.astype(np.int32)), 1)
    clutter = cv2.GaussianBlur(np.kron(rng.integers(0, 2, (40, 54)), np.ones((12, 12))) * 150.0 + 70, (0, 0), 1)
    return np.where(cv2.dilate(board, np.ones((141, 141))), image, clutter[:, :640]).astype(np.uint8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a thumb", "an arm", "a larger board", "a smaller board", "a reflection", "clutter"])
def test_nothing_else_in_view_adds_a_point(kind):
    (images, truth), rng = scene(), np.random.default_rng(0)
    corners = [pixels[seen].numpy() for pixels, seen in zip(truth.image_points, truth.seen)]
    result = tl.calibrate_photos(
        [spoiled(kind, *pair, rng) for pair in zip(images, corners)], BOARD, "brown", robust=False
    )
    assert len(result.poses) >= 9
    assert misses(result.observations, truth).max() < 0.5


@pytest.mark.slow
def test_another_board_alone_is_not_taken_for_a_part_of_ours():
    other = pasted(np.full((480, 640), 150, np.uint8), chequer(6, 4, 40, 30), np.zeros((1, 2)))
    result = tl.calibrate_photos([*scene().images[:6], other], BOARD, "brown")
    assert "Skipped, as its board has 5 x 3 inner corners: 6." in result.warnings


def test_cut_off_boards_alone_are_enough():
    images, truth = scene()
    result = tl.calibrate_photos([images[n] for n in CUT_OFF], BOARD, "brown")
    assert result.observations.point_count > 0.9 * truth.seen[CUT_OFF].sum()
    assert result.camera.values()["fx"] == pytest.approx(CAMERA.values()["fx"], rel=0.005)


@pytest.mark.slow
def test_an_unknown_origin_is_said_in_the_result_and_the_files(tmp_path):
    images, truth = scene(Chessboard(9, 6, 0.025))
    middle = cv2.convexHull(truth.image_points[0].view(6, 9, 2)[:, 2:7].reshape(-1, 2).int().numpy())
    keyhole = cv2.dilate(cv2.fillConvexPoly(np.zeros_like(images[0]), middle, 1), np.ones((27, 27)))
    result = tl.calibrate_photos(
        [np.where(keyhole, images[0], 128).astype(np.uint8), *images[1:6]], Chessboard(9, 6, 0.025)
    )
    assert result.observations.origin_known.tolist() == [False, *[True] * 5]
    assert misses(result.observations, truth).max() < 0.3
    assert any("unknown in 0." in note for note in result.notes)
    document = json.loads(tl.save_calibration(result, tmp_path / "calibration.json").read_text())
    assert [pose["origin_known"] for pose in document["poses"]] == [False, *[True] * 5]
    saved = tl.save_observations(result.observations, tmp_path / "detections.csv")
    assert torch.equal(tl.load_observations(saved).origin_known, result.observations.origin_known)


def test_views_of_unknown_origin_do_not_spoil_the_board_deformation():
    drawing = Chessboard(10, 8, 0.03).points
    x, y, _ = (drawing - drawing.mean(0)).T
    real = drawing + torch.stack([0.002 * x, -0.002 * y, 0.05 * x * x + 0.6 * x**3 + 0.8 * x * x * y], -1)
    seen = tl.VirtualCamera(CAMERA, real, views=20).observe(0.02)
    # In the last eight views, the right part of the board is numbered as if it were the left.
    pixels, mask = seen.image_points.clone(), seen.seen.clone()
    pixels[12:], mask[12:] = pixels[12:].roll(-4, 1), torch.arange(80) % 10 < 6
    known = [view < 12 for view in range(20)]
    marked, unmarked = (
        tl.Observations(drawing, pixels, seen.image_size, seen=mask, origin_known=k) for k in (known, None)
    )
    alone, told, untold = (
        tl.calibrate(each, "brown", target_warp=True, robust=False) for each in (marked[:12], marked, unmarked)
    )
    errors = [rms(torch.pdist(each.target_shape(drawing)) - torch.pdist(real)) for each in (alone, told, untold)]
    gaps = [photographs.true_error(CAMERA, each.camera) for each in (alone, told, untold)]
    assert errors[1] < 1.5 * errors[0] < errors[2]
    assert gaps[1] < 1.5 * gaps[0] < gaps[2]
    assert rms(tl.evaluate(alone, marked[12:])) < 0.035 < rms(tl.evaluate(alone, unmarked[12:]))
    with pytest.raises(tl.CalibrationError, match="whole board"):
        tl.calibrate(marked[12:], "brown", target_warp=True)


@pytest.mark.parametrize("better", ["preferred", "other"])
def test_the_window_is_chosen_by_held_out_views(better):
    clean = observe(CAMERA, noise=0)
    noises = {"preferred": 0.2, "other": 0.2} | {better: 0.15}
    versions = {
        name: tl.Observations(
            clean.target_points, clean.image_points + noise * torch.randn(12, 80, 2), clean.image_size
        )
        for name, noise in noises.items()
    }
    assert (
        BootstrapCalibration.create(versions["preferred"], CalibrationOptions()).best_window(versions, "preferred")
        == better
    )


@pytest.mark.slow
def test_boards_that_no_window_suits_keep_their_points():
    """Only the very corners are where they should be: the edges between them wander from view to view."""
    (images, truth), rng, warped = scene(), np.random.default_rng(0), []
    grid = CAMERA.pixel_grid().float()
    for image, corners in zip(images[:6], truth.image_points):
        away = torch.cdist(grid.flatten(0, 1), corners.float()).amin(1).view(480, 640, 1).sub(9).div(3).clamp(0, 1)
        field = cv2.resize(
            rng.normal(0, 1.0, (12, 16, 2)).astype(np.float32), (640, 480), interpolation=cv2.INTER_CUBIC
        )
        warped.append(cv2.remap(image, grid.numpy() + field * away.numpy(), None, cv2.INTER_CUBIC))
    first, second = (tl.calibrate_photos(warped, BOARD, "brown", second_look=look) for look in (False, True))
    assert rms(misses(second.observations, truth)) <= 1.02 * rms(misses(first.observations, truth))


@pytest.mark.slow
def test_images_a_pixel_larger_or_saved_rotated(tmp_path):
    images, truth = scene()
    images = [images[n] for n in WHOLE] + [
        np.pad(images[6], ((0, 2), (0, 1)), "edge"),
        np.rot90(images[7]),
        np.rot90(images[8], -1),
    ]
    stranger = cv2.resize(scene().images[0], (480, 640))
    result = tl.calibrate_photos(write_folder(tmp_path, [*images, stranger]), BOARD, "brown")
    assert result.observations.names == [f"{n}.png" for n in range(9)]
    assert misses(result.observations, truth).max() < 0.3
    assert any("Rotated back" in note and "7.png, 8.png" in note for note in result.notes)
    assert any("neither way: 9.png (480 x 640)" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_symmetric_lens_cannot_say_which_way_a_file_was_rotated():
    images = tl.VirtualCamera(
        tl.Camera.from_model("ma4", (640, 480), fx=520, k1=-0.2), BOARD, views=6, fill=0.5
    ).render(samples=5)
    result = tl.calibrate_photos([*images[:5], np.rot90(images[5])], BOARD, "ma4")
    assert len(result.poses) == 5
    assert any("too symmetric to show which way" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_chessboards_size_is_worked_out_or_corrected():
    images, truth = scene()
    result = tl.calibrate_photos(images, model="brown")
    assert any("7 x 4 inner corners" in note for note in result.notes)
    assert misses(result.observations, truth).max() < 0.3
    for cols, rows in ((8, 5), (7, 5), (6, 4), (9, 6)):
        with pytest.raises(tl.CalibrationError, match=f"found 7 x 4 inner corners, not {cols} x {rows}"):
            tl.calibrate_photos(images, Chessboard(cols, rows))


@pytest.mark.slow
def test_an_aprilgrid_is_not_worked_out_to_be_a_chessboard():
    result = tl.calibrate_photos(scene(AprilGrid(4, 3, 0.03)).images[:4], second_look=False)
    assert any("target=aprilgrid target.cols=4 target.rows=3" in note for note in result.notes)


@pytest.mark.slow
def test_sharp_and_different_frames_of_a_video(tmp_path):
    images = [scene().images[n] for n in WHOLE]
    writer = cv2.VideoWriter(str(tmp_path / "film.avi"), cv2.VideoWriter_fourcc(*"MJPG"), 25, (640, 480))
    for image in images:
        for frame in (cv2.blur(image, (9, 1)), cv2.GaussianBlur(image, (0, 0), 1), image, image * 0):
            writer.write(np.dstack([frame] * 3))
    writer.release()
    result = tl.calibrate_photos(tmp_path / "film.avi", BOARD, "brown")
    assert result.observations.names == [f"film.avi:{4 * n + 2}" for n in WHOLE]
    assert not any("Skipped" in warning for warning in result.warnings)
    assert pixel_gap(CAMERA, result.camera, margin=0.3) < 1


def test_a_result_does_not_keep_the_photographs():
    images = scene().images
    result = tl.calibrate_photos(images, BOARD, "brown", second_look=False)
    assert sum(len(each.thumbnail) for each in result.photographs) < sum(image.size for image in images) / 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "browm"}, "brown"),
        ({"robost": True}, "robust"),
        ({"second_look": "no"}, "true or false"),
        ({"target": (7, 4)}, "tl.targets"),
    ],
)
def test_mistakes_are_named_before_any_search(options, message):
    with pytest.raises(tl.CalibrationError, match=message):
        tl.calibrate_photos([np.zeros((40, 40), np.uint8)], **options)


def test_one_photograph_is_too_few():
    with pytest.raises(tl.CalibrationError, match="Too few views"):
        tl.calibrate_photos(scene().images[:1], BOARD)
