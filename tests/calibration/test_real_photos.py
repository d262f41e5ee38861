"""Public photographs, from the folder to the camera."""

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from experiments.photographs import REAL, held_out
from torchlens.targets import AprilGrid, Chessboard, CircleGrid

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def images_of(folder):
    return [cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in sorted(folder.iterdir())]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "views", "most"),
    [
        ("thermal", 47, 0.36),
        ("chessboard", 13, 0.162),
        ("fisheye", 15, 0.3791),
        ("charuco", 16, 0.2292),
        ("dots-thermal", 24, 0.218),
    ],
)
def test_better_than_without_guided_refinement(data, name, views, most):
    target, model = REAL[name]
    result, plain = (
        tl.calibrate_photos(data / "photos" / name, target, model, robust=False),
        tl.detect(data / "photos" / name, target),
    )
    assert len(result.poses) == len(plain) == views
    assert result.rms <= most
    assert held_out(result.observations, model, plain.names) < held_out(plain, model, plain.names)


@pytest.mark.slow
def test_cut_off_boards_come_out_straight(data):
    result = tl.calibrate_photos(data / "photos/cut-off", Chessboard(9, 6))
    assert len(result.poses) == 20
    view = result.observations[result.observations.names.index("calibration1.jpg")]
    rays = result.camera.unproject(view.image_points[0])[0].detach()
    flat = result.camera.focal.detach() * rays[:, :2] / rays[:, 2:]

    def bow(pixels):
        rows = (row[seen] for row, seen in zip(pixels.view(6, 9, 2), view.seen.view(6, 9)) if seen.sum() > 2)
        return max(((row - row.mean(0)) @ torch.linalg.svd(row - row.mean(0))[2][1]).abs().max() for row in rows)

    assert bow(flat) < 2.5 < bow(view.image_points[0]) / 3  # The paper itself is not flat.
    # The image's corners are beyond the points. On a rigid board, one radial term gives 38.6 degrees there and OpenCV
    # 39.5. A lens that curls is several degrees under.
    rigid = tl.calibrate(result.observations, target_warp=False)
    plain = tl.calibrate(result.observations, tl.models.Model("radial", terms=1), target_warp="points")
    angles = [each.camera.unproject([0.0, 0.0])[0][2].acos().rad2deg().item() for each in (result, plain, rigid)]
    assert angles[0] == pytest.approx(angles[1], abs=0.3)
    assert 37.5 < angles[2] < 40.5


@pytest.mark.slow
def test_boards_cropped_by_two_fifths_gain_no_false_point(data):
    images, board = images_of(data / "photos/chessboard"), Chessboard(9, 6)
    whole = tl.detect(images, board).image_points
    found = tl.calibrate_photos([image[:, :384] for image in images], board, robust=False).observations
    true = whole[[int(name) for name in found.names]]
    assert len(found) >= 12
    assert torch.cdist(found.image_points, true).amin(-1)[found.seen].max() < 0.6
    assert (found.image_points - true).norm(dim=-1)[found.seen & found.origin_known[:, None]].max() < 0.6


def test_bright_dots_and_dim_boards(data):
    assert len(tl.detect([255 - image for image in images_of(data / "photos/dots-thermal")], CircleGrid(4, 3))) >= 23
    assert [tl.detect([image], CircleGrid(4, 3)).point_count for image in images_of(data / "photos/dots-dim")] == [
        12
    ] * 3


@pytest.mark.slow
def test_aprilgrid_gains_tags_over_opencv(data):
    result = tl.calibrate_photos(data / "photos/aprilgrid", AprilGrid(6, 6, 0.088, 0.3))
    tags = dict(zip(result.observations.names, result.inliers.view(5, 36, 4).all(-1).sum(1).tolist()))
    assert min(tags.values()) > 30  # cv2.aruco finds 17 in top.png.
    assert result.rms < 0.15
    # TUM VI publishes 190.98 for its images of half this size.
    assert (result.camera.focal * result.camera.projection.axis_scale()).tolist() == pytest.approx([382, 382], rel=0.01)


@pytest.mark.slow
def test_video(data):
    result = tl.calibrate_photos(data / "photos/video.mjpeg", Chessboard(4, 6))
    assert result.camera.values()["fx"] == pytest.approx(529, rel=0.01)


def test_markers_that_start_at_18(data):
    image = cv2.imread(str(data / "faults/charuco-offset.png"))
    found = tl.detect([image], tl.targets.Charuco(7, 5))
    assert found.point_count == 24
    assert (np.diff(found.image_points[0].view(4, 6, 2)[..., 0]) > 0).all()


def test_a_row_and_one_more_corner(data):
    result = tl.calibrate(tl.load_observations(data / "faults/row-plus-one.csv"))
    assert (result.skipped, result.outliers) == ({}, [])


@pytest.mark.slow
def test_a_board_of_small_squares_is_calibrated(data):
    result = tl.calibrate_photos(data / "faults/photos/small-squares", Chessboard(9, 6))
    points = (each.float().numpy() for each in (result.observations.target_points, result.observations.image_points))
    flags = cv2.CALIB_ZERO_TANGENT_DIST | cv2.CALIB_FIX_K2 | cv2.CALIB_FIX_K3
    rms, matrix, *_ = cv2.calibrateCamera(*map(list, points), (160, 120), None, None, flags=flags)
    assert (len(result.poses), rms < 0.1) == (7, True)
    assert result.camera.focal[0].item() == pytest.approx(matrix[0, 0], rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize(
    ("folder", "views", "points", "focal"), [("aruco-grid", 14, 80, 809), ("dots-hexagonal", 7, 336, 701)]
)
def test_targets_that_are_worked_out(data, folder, views, points, focal):
    """The focal lengths are OpenCV's, and that which is published for the camera."""
    result = tl.calibrate_photos(data / "photos" / folder, model="radial", second_look=False)
    assert result.observations.seen.sum(1).tolist() == [points] * views
    assert result.camera.values()["fx"] == pytest.approx(focal, rel=0.015)
    assert result.rms < 1


@pytest.mark.slow
def test_leds_and_several_boards(data):
    assert tl.detect(data / "photos/dots-tiny", tl.targets.CircleGrid(8, 6)).point_count == 11 * 48
    with pytest.raises(tl.CalibrationError, match="several_boards=true"):
        tl.calibrate_photos(data / "photos/three-boards.png")
    with pytest.warns(tl.CalibrationWarning):
        result = tl.calibrate_photos(data / "photos/three-boards.png", several_boards=True)
    assert result.observations.seen.sum(1).tolist() == [35] * 3
    assert result.rms < 1
