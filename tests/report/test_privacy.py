"""What is passed on holds no private photograph and no absolute path."""

import os
import sys

import cv2
import numpy as np
import pytest

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.report.test_report import Page
from tests.scenes import BOARD, scene, write_folder

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")]


def passed_on(result, folder):
    stored = tl.save_calibration(result, folder / "calibration.json").read_text()
    return stored, Page(tl.report.write_report(result, folder / "report.html"))


def test_only_photographs_of_the_target_are_embedded(tmp_path):
    folders = [write_folder(tmp_path / f"secret/day{n}", scene().images[2 * n : 2 * n + 2]) for n in range(2)]
    cv2.imwrite(str(folders[0] / "passport.png"), np.full((480, 640), 128, np.uint8))
    (folders[0] / "damaged.png").write_bytes(b"no image")
    name = os.fsdecode(b"M\xfcller.png") if sys.platform == "linux" else "Müller.png"
    (folders[1] / "1.png").rename(folders[1] / name)
    stored, page = passed_on(tl.calibrate_photos(folders, BOARD, model="ma4", second_look=False), tmp_path)
    assert "secret" not in stored + page.text
    assert all(name in page.text for name in ("day0/passport.png", "day0/damaged.png", "day1/Müller.png"))
    assert sum(source.startswith("data:image/jpeg") for source in page.sources) == 4 + 1  # One is also undistorted.


def test_views_that_are_named_by_absolute_paths(tmp_path):
    views = observe(brown_camera(), 4)
    views.names = [f"/home/ada lovelace/secret/{n % 2}/{n}.png" for n in range(4)]
    views.remarks.append("Skipped: /home/ada lovelace/secret/0/9.png.")
    stored, page = passed_on(tl.calibrate(views, "ma4"), tmp_path)
    assert "secret" not in stored + page.text
    assert all(name in stored and name in page.text for name in ("1/3.png", "0/9.png"))
