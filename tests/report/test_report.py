import base64
import re
from html.parser import HTMLParser

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.scenes import BOARD, scene
from torchlens.data.targets import Charuco, Chessboard, CircleGrid


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_page_is_self_contained_and_labels_stay_text(tmp_path):
    seen = observe(brown_camera(), 8)
    names = ["<script>alert(1)</script>", r"$\nope$ 写真", *"abcdef"]
    pixels = seen.image_points.clone()
    pixels[0, 3] += 20
    observations = tl.Observations(
        seen.target_points, pixels, seen.image_size, names=names, remarks=["Skipped <b>x</b>."]
    )
    with pytest.warns(tl.CalibrationWarning):
        result = tl.calibrate(observations, "brown")
    page = Page(tl.report.write_report(result, tmp_path / "report.html", torch.rand(960, 1280).numpy()))
    assert not page.tags & {"script", "b", "link"}
    assert [source[:11] for source in page.sources] == ["data:image/"] * 9
    assert [text for text in (*names[:2], "Skipped <b>x</b>.", "1 outlier") if text not in page.text] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [Chessboard(7, 4, 0.025), Charuco(6, 4, 0.03), CircleGrid(6, 4, 0.025), CircleGrid(4, 7, 0.015, True)],
)
def test_a_printed_board_is_found_at_true_scale(target, tmp_path):
    tl.report.write_board(target, tmp_path / "board.png")
    pixels = tl.detect([cv2.imread(str(tmp_path / "board.png"))], target).image_points[0]
    metres = torch.pdist(pixels).sort().values / 300 * 0.0254
    torch.testing.assert_close(metres, torch.pdist(target.points).sort().values, atol=1e-4, rtol=0)


def test_paper(tmp_path):
    tl.report.write_board(Chessboard(9, 6, 0.025), tmp_path / "board.pdf")
    box = re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+)", (tmp_path / "board.pdf").read_bytes())
    assert [float(side) / 72 * 25.4 for side in box.groups()] == pytest.approx([297, 210])
    with pytest.raises(tl.CalibrationError, match="does not fit"):
        tl.report.write_board(Chessboard(9, 6, 25), tmp_path / "board.pdf")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_each_photograph_is_shown_with_what_became_of_its_points(tmp_path):
    images, truth = scene()
    hidden = cv2.circle(images[0].copy(), truth.image_points[0, 10].int().tolist(), 9, 128, -1)
    result = tl.calibrate_photos([hidden, *images[1:6], images[0] * 0], BOARD, "brown")
    page = Page(tl.report.write_report(result, tmp_path / "report.html"))
    assert len(page.sources) == 9 + 6
    assert [text for text in ("27 points", "1 missed", "6no board was found") if text not in page.text] == []
    tile = cv2.imdecode(np.frombuffer(base64.b64decode(page.sources[8].split(",")[1]), np.uint8), cv2.IMREAD_COLOR)
    u, v = (truth.image_points[0] * tile.shape[1] / 640).long().T
    green = tile[v, u, 1].astype(int) - tile[v, u, 2] > 80
    assert np.flatnonzero(~green).tolist() == [10]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_the_page_has_the_candidates_and_code_for_opencv(tmp_path):
    result = tl.calibrate(observe(brown_camera(), 8))
    page = Page(tl.report.write_report(result, tmp_path / "report.html"))
    assert [each.model for each in result.candidates if f"{each.held_out_rms:.4f}" not in page.text] == []
    variables = {"np": np}
    exec(re.search(r"K = np.array.*?dist_coeffs = np.array.*?\]\)", page.text, re.DOTALL)[0], variables)
    points = np.array([[0.3, -0.2, 1.0]])
    pixels = cv2.projectPoints(points, np.zeros(3), np.zeros(3), variables["K"], variables["dist_coeffs"])[0]
    np.testing.assert_allclose(pixels[0], result.camera.project(points)[0].detach(), atol=1e-9)


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_the_board_is_drawn_with_its_fitted_height_and_the_poses_with_their_outlines():
    def bowl(points):
        return points + points.new_tensor([0, 0, 0.2]) * (points[..., :1] - 0.1).square()

    result = tl.calibrate(tl.VirtualCamera(brown_camera(), target_shape=bowl).observe(0.02), "brown", target_warp=True)
    heights = tl.report.plot_board(result).axes[0].collections[0].get_array()
    assert np.ptp(heights) == pytest.approx(0.2 * 0.1**2, rel=0.05)
    assert sum(len(line.get_data_3d()[0]) == 5 for line in tl.report.plot_poses(result).axes[0].lines) == 15
    with pytest.raises(tl.CalibrationError, match="target_warp"):
        tl.report.plot_board(tl.calibrate(observe(brown_camera()), "brown"))
