"""Every target that can be printed, with no settings, and the mistakes that people make in describing one."""

from importlib import resources

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlens as tl
from tests.cameras import brown_camera
from torchlens.detection.finders.local_mapping import smooth_points
from torchlens.targets import AprilGrid, ArucoGrid, Charuco, Chessboard, CircleGrid

CAMERA = brown_camera((480, 360))
FOCAL = CAMERA.values()["fx"]
KINDS = {
    "chessboard": Chessboard,
    "circles": CircleGrid,
    "asymmetric_circles": lambda cols, rows: CircleGrid(cols - 1, rows + 1, asymmetric=True),
    "hexagonal_circles": lambda cols, rows: CircleGrid(cols, rows, hexagonal=True),
    "charuco": lambda cols, rows: Charuco(cols, rows, dictionary="5X5_100"),
    "aprilgrid": lambda cols, rows: AprilGrid(cols - 2, rows - 2),
    "aruco_grid": lambda cols, rows: ArucoGrid(cols - 1, rows - 1, gap=0.3, first_marker=cols % 2 * 7),
}


def rendered(target, views=1, **options):
    virtual = tl.VirtualCamera(CAMERA, target, views=views, **{"fill": 0.6} | options)
    return virtual.render(samples=3, blur=0.6, gamma=2.2), virtual.observe()


def errors(found, truth):
    return torch.cdist(found.image_points, truth.image_points).amin(-1)[found.seen]


def test_every_printable_kind_is_listed():
    assert {file.stem for file in resources.files("torchlens.configs").joinpath("target").glob("*.yaml")} == set(KINDS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(cols=st.integers(4, 7), rows=st.integers(4, 7))
def test_with_no_settings_the_camera_is_the_true_one(kind, cols, rows):
    result = tl.calibrate_photos(rendered(KINDS[kind](cols, rows), 4)[0], model="radial")
    assert result.camera.values()["fx"] == pytest.approx(FOCAL, rel=0.015)
    assert len(result.poses) == 4
    assert any(("inner corners" if kind == "chessboard" else f"target={kind} ") in note for note in result.notes)


@pytest.mark.parametrize("target", [Chessboard(5, 2), CircleGrid(2, 3), Charuco(2, 5)], ids=repr)
@pytest.mark.slow
def test_a_target_too_small_to_work_out_is_refused(target):
    with pytest.raises(tl.CalibrationError, match=r"Describe the target|lie on one line|No .* was found in \d+ image"):
        tl.calibrate_photos(rendered(target, 2)[0])


@pytest.mark.parametrize("rows", [2, 9, 10])
@pytest.mark.parametrize("layout", ["asymmetric", "hexagonal"])
def test_staggered_rows_are_numbered_rightly_whatever_their_count(layout, rows):
    target = CircleGrid(6 if rows == 2 else 4, rows, **{layout: True})
    images, truth = rendered(target)
    found = tl.detect(images, target).image_points
    numberings = [found] if rows % 2 else [found, found.flip(1)]
    assert min((each - truth.image_points).abs().max() for each in numberings) < 0.3


def test_a_grid_whose_first_row_is_the_shifted_one():
    target = CircleGrid(4, 6, asymmetric=True)
    images, _ = rendered(target)
    found = tl.detect([images[0][:, ::-1]], target)
    assert tl.evaluate(CAMERA.flip(tied=False), found).mean() < 0.15


def test_cut_off_dots_are_placed_by_the_margins_that_show():
    target = CircleGrid(7, 5)
    (image,), truth = rendered(target, tilt=0)
    cut = int(truth.image_points[0, 4::7, 0].max()) + 12
    with pytest.raises(tl.CalibrationError, match="partial=True"):
        tl.detect([image[:, :cut]], target)
    found = tl.detect([image[:, :cut]], target, partial=True)
    assert 20 <= found.point_count < 35
    assert errors(found, truth).max() < 0.3


def dot_picture(centres, radii, size=(360, 480), bright=False):
    picture = np.zeros((size[0] * 4, size[1] * 4), np.uint8)
    for centre, radius in zip(centres, np.broadcast_to(radii, len(centres))):
        cv2.circle(picture, ((centre * 4 + 1.5) * 16).round().astype(int), round(radius * 64), 220, -1, shift=4)
    picture = cv2.resize(picture, size[::-1], interpolation=cv2.INTER_AREA)
    return picture if bright else 240 - picture


def test_leds_of_two_pixels():
    truth = tl.VirtualCamera(CAMERA, CircleGrid(8, 6), views=1, fill=0.25).observe()
    found = tl.detect([dot_picture(truth.image_points[0].numpy(), 0.9, bright=True)], CircleGrid(8, 6))
    assert found.point_count == 48
    assert errors(found, truth).max() < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_larger_dots_number_a_grid_that_overfills_the_image():
    class Marked(CircleGrid):
        def artwork(self):
            art = super().artwork()
            large = {(8, 7), (12, 7), (8, 10), (11, 11)}
            return art._replace(discs=[(x, y, 0.38 if (x, y) in large else 0.18) for x, y, _ in art.discs])

    turns = [(0.3, 0, 0), (-0.3, 0.1, 1.7), (0, 0.35, 3), (0.1, -0.3, -1)]
    poses = tl.Poses(turns, [(0, 0, 13.0)] * 4) @ tl.Poses([(0.0, 0, 0)], [(-10.0, -9, 0)])
    images = tl.VirtualCamera(CAMERA, Marked(21, 19), poses=poses.copy()).render(samples=3)
    result = tl.calibrate_photos(images, model="brown")
    assert result.camera.values()["fx"] == pytest.approx(FOCAL, rel=0.005)
    assert result.observations.origin_known.all()
    true_motion, motion = ((each[1:] @ each[0].inverse()).translation for each in (poses, result.poses))
    assert (motion - true_motion).abs().max() < 0.1


def test_crowded_dots_are_no_chessboard():
    centres = CircleGrid(9, 9, 36.0, hexagonal=True).points[:, :2].numpy() + 50
    image = cv2.GaussianBlur(dot_picture(centres, 16), (0, 0), 1.2)
    with pytest.raises(tl.CalibrationError, match=r"Pass target=hexagonal_circles target\.cols=9 target\.rows=9"):
        tl.detect([image], Chessboard(9, 6), partial=True)


def test_the_aruco_grid_is_opencvs(tmp_path):
    target = ArucoGrid(4, 3, 0.03, 0.2, "DICT_6X6_250")
    board = cv2.aruco.GridBoard((4, 3), 0.03, 0.006, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_6X6_250))
    np.testing.assert_allclose(np.reshape(board.getObjPoints(), (-1, 3)), target.points, atol=1e-7)
    drawn = np.pad(board.generateImage((368, 272)), 40, constant_values=255)
    expected = target.points[:, :2] * (80 / 0.03) + 39.5
    assert (tl.detect([drawn], target).image_points[0] - expected).abs().max() < 0.1
    tl.report.write_board(target, tmp_path / "board.png")
    printed = tl.detect(tmp_path / "board.png", target).image_points[0]
    np.testing.assert_allclose((printed - printed[0]) / 300 * 0.0254, target.points[:, :2], atol=1e-4)


def test_gamma_does_not_shrink_the_markers_and_a_wrong_gap_is_corrected():
    images, truth = rendered(ArucoGrid(4, 3, gap=0.3), 2)
    found = tl.detect(images, ArucoGrid(4, 3, gap=0.1))
    assert "not 0.1, so that was used" in found.remarks[0]
    assert (found.target_points - truth.target_points).abs().max() < 0.03
    assert errors(found, truth).mean() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("printed", "sought", "message"),
    [
        (CircleGrid(4, 9, asymmetric=True), CircleGrid(9, 4, asymmetric=True), "swapped: it is 4 x 9"),
        (CircleGrid(4, 9, asymmetric=True), CircleGrid(4, 9), "Pass target=asymmetric_circles"),
        (Charuco(7, 5), Charuco(5, 7), "swapped: it is 7 x 5"),
        (ArucoGrid(4, 3), ArucoGrid(3, 4), "swapped: it is 4 x 3"),
        (
            ArucoGrid(4, 3),
            Charuco(4, 3),
            "Pass target=aruco_grid target.cols=4 target.rows=3 target.dictionary=DICT_4X4",
        ),
    ],
)
def test_the_message_says_what_to_pass(printed, sought, message):
    with pytest.raises(tl.CalibrationError, match=message):
        tl.detect(rendered(printed)[0], sought, partial=True)


@pytest.mark.slow
@pytest.mark.parametrize("target", [Charuco(6, 5), ArucoGrid(4, 3), AprilGrid(3, 3)], ids=repr)
def test_mirrored_images_are_named(target):
    with pytest.raises(tl.CalibrationError, match="images are mirrored"):
        tl.detect([rendered(target)[0][0][:, ::-1]], target)


def test_misplaced_points_are_dropped_and_a_scrambled_grid_too():
    truth = tl.VirtualCamera(CAMERA, Chessboard(8, 6), views=1).observe()
    cells, pixels = truth.target_points[0, :, :2].numpy(), truth.image_points[0].numpy()
    swapped = pixels[[*range(10), 30, *range(11, 30), 10, *range(31, 48)]]
    assert np.flatnonzero(~smooth_points(cells, swapped)).tolist() == [10, 30]
    assert not smooth_points(cells, pixels.reshape(6, 8, 2).swapaxes(0, 1).reshape(-1, 2)).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize(
    "target", [Chessboard(5, 4), CircleGrid(5, 4), Charuco(5, 4), ArucoGrid(3, 3, gap=0.2)], ids=repr
)
def test_several_boards_in_each_image(target):
    camera = brown_camera((720, 540))
    centre = target.points.mean(0)
    turns = [(0.4, 0.1, 0), (-0.1, 0.45, 0.2), (-0.4, -0.2, 0), (0.2, -0.4, -0.2)]
    places = torch.tensor([(-1.5, -1, 6.5), (1.8, 1, 6.5), (0.3, -1.2, 7), (0, 1.4, 6.5)], dtype=torch.float64)
    poses = tl.Poses(turns, places * centre[0]) @ tl.Poses([(0.0, 0, 0)], -centre[None])
    single = tl.VirtualCamera(camera, target, poses=poses.copy()).render(samples=3, noise=0)
    images = [np.where(first == first[0, -1], second, first) for first, second in (single[:2], single[2:])]
    result = tl.calibrate_photos(images, target, "radial", several_boards=True)
    assert result.observations.names == [f"board {board} of {image}" for image in (0, 1) for board in (1, 2)]
    assert result.camera.values()["fx"] == pytest.approx(camera.values()["fx"], rel=0.02)
    assert "several_boards=true" in tl.detect(images[:1], target, partial=True).remarks[0]
