"""Each kind of target as people bring it."""

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from tests.scenes import BOARD, CAMERA, WHOLE, misses, scene
from torchlens.targets import AprilGrid, Charuco, Chessboard, CircleGrid

CHARUCO, APRIL = Charuco(7, 5, 0.03), AprilGrid(4, 3, 0.03)


def test_only_whole_boards_of_the_usual_size_unless_asked():
    images, truth = scene()
    images = [np.pad(images[0], ((0, 1), (0, 1)), "edge"), *images[1:]]
    assert tl.detect(images, BOARD).names == [str(n) for n in WHOLE[1:]]
    found = tl.detect(images, BOARD, partial=True)
    assert len(found) == 10
    assert misses(found, truth).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("target", [BOARD, CHARUCO, APRIL], ids=repr)
@pytest.mark.parametrize(
    "change",
    [lambda image: 255 - image, lambda image: image // 7, lambda image: image / 255 - 0.5],
    ids=["inverted", "dim", "floats"],
)
def test_other_levels(target, change):
    images, truth = scene(target)
    found = tl.detect([change(image) for image in images[:3]], target)
    plain = tl.detect(images[:3], target)
    assert found.point_count > 0.85 * plain.point_count
    assert (
        torch.cdist(found.image_points, truth.image_points[:3]).amin(-1)[found.seen].max()
        < misses(plain, truth).max() + 0.25
    )


@pytest.mark.parametrize(
    "change", [lambda image: 255 - image, lambda image: image // 6, lambda image: image // 6 + 210]
)
def test_large_dots_that_are_bright_dim_or_washed_out(change):
    virtual = tl.VirtualCamera(CAMERA, CircleGrid(4, 3, 0.04), views=2, fill=0.7)
    found = tl.detect([change(image) for image in virtual.render(samples=3)], virtual.target)
    assert torch.cdist(found.image_points, virtual.observe().image_points).amin(-1).max() < 1.5


@pytest.mark.parametrize("first", [1, 7, 18, 400])
def test_markers_that_start_at_another_number(first):
    virtual = tl.VirtualCamera(CAMERA, Charuco(7, 5, 0.03, first_marker=first), views=2, fill=0.55, tilt=20)
    found = tl.detect(virtual.render(samples=3), CHARUCO)
    assert found.point_count > 40
    assert misses(found, virtual.observe()).max() < 1


def test_aprilgrid_is_kalibrs(tmp_path):
    """Tag 0 is at the bottom left, and OpenCV's corners 0, 1, 2, 3 are Kalibr's 1, 0, 3, 2."""
    assert APRIL.points[20:24, :2].flatten().tolist() == pytest.approx(
        [0.039, 0.039, 0.069, 0.039, 0.069, 0.069, 0.039, 0.069]
    )
    tl.report.write_board(APRIL, tmp_path / "board.png")
    image, settings = cv2.imread(str(tmp_path / "board.png"), 0), cv2.aruco.DetectorParameters()
    settings.markerBorderBits = 2
    detector = cv2.aruco.ArucoDetector(cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11), settings)
    corners, numbers, _ = detector.detectMarkers(cv2.dilate(image, np.ones((3, 3))))
    assert sorted(numbers.ravel()) == list(range(12))
    pixels = np.concatenate([corners[n][0, [1, 0, 3, 2]] for n in numbers.ravel().argsort()])
    np.testing.assert_allclose((pixels - pixels[0]) * (1, -1) / 300 * 0.0254, APRIL.points[:, :2], atol=5e-4)
    np.testing.assert_allclose(tl.detect([image], APRIL).image_points[0], pixels, atol=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("printed", "sought", "message"),
    [
        (BOARD, Chessboard(8, 5), "found 7 x 4 inner corners, not 8 x 5"),
        (BOARD, Chessboard(5, 8), "found 4 x 7 inner corners, not 5 x 8"),
        (BOARD, CircleGrid(7, 4), "found a chessboard of 7 x 4"),
        (CHARUCO, Charuco(7, 5, dictionary="5X5_100"), "markers of DICT_4X4_1000, numbered 0 to 16"),
        (APRIL, CHARUCO, "AprilGrid tags 0 to 11"),
        (CHARUCO, APRIL, "markers of DICT_4X4_1000"),
        (CircleGrid(5, 4, 0.03), CircleGrid(6, 4), "about 20 dots"),
    ],
)
def test_what_is_there_is_said(printed, sought, message):
    images = tl.VirtualCamera(CAMERA, printed, views=1, fill=0.55, tilt=15).render(samples=3)
    with pytest.raises(tl.CalibrationError, match=message):
        tl.detect(images, sought)


def test_an_aprilgrid_of_other_counts_is_refused():
    with pytest.raises(tl.CalibrationError, match="4 tags to a row"):
        tl.detect(scene(APRIL).images[:2], AprilGrid(6, 6))


@pytest.mark.slow
@pytest.mark.parametrize("target", [BOARD, CHARUCO, APRIL, CircleGrid(4, 3)], ids=repr)
@pytest.mark.parametrize("shape", [(1, 1), (20, 700), (200, 300)])
def test_noise_and_slivers_hold_no_target(target, shape):
    with pytest.raises(tl.CalibrationError, match=r"No .* was found in \d+ image"):
        tl.detect([np.random.default_rng(0).integers(0, 255, shape, np.uint8)], target, partial=True)
