"""``device=`` runs a command on the device, and gives the CPU's files."""

import csv

import cv2
import numpy as np
import pytest

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.device.conftest import IS_SIMULATED
from tests.rigs import BOARD, pair
from torchlens.cli.main import main


@pytest.fixture
def on_both(device, tmp_path, request):
    def run(*command):
        counter = request.getfixturevalue("sim").launches if IS_SIMULATED else None
        folders = [tmp_path / name for name in ("host", "device")]
        for name, folder in zip(("cpu", device), folders):
            assert main([*map(str, command), f"device={name}", f"out={folder}"]) == 0
            assert counter is None or bool(counter.total()) == (name == device)
        return folders

    return run


def test_calibrate(on_both):
    folders = on_both("calibrate", "data=virtual", "data.views=5", "model=radial", "robust=false")
    expected, found = (tl.load_camera(folder / "calibration.json").values() for folder in folders)
    assert found == pytest.approx(expected, rel=1e-5)


def test_rig(on_both, tmp_path):
    tl.save_observations(tl.VirtualRig(pair(), BOARD, views=5).observe(0.1), tmp_path / "views.csv")
    settings = "model=radial", "robust=false", "report=false", "world=[0,0,1,0,0,1]"
    expected, found = (tl.load_rig(each / "rig.json") for each in on_both("rig", tmp_path / "views.csv", *settings))
    np.testing.assert_allclose(found.centres.detach(), expected.centres.detach(), atol=1e-6)


def column(path, name):
    return [float(row[name]) for row in csv.DictReader(path.read_text().splitlines())]


def test_compare(on_both, tmp_path):
    tl.save_observations(observe(brown_camera(), 4), tmp_path / "views.csv")
    expected, found = on_both("compare", tmp_path / "views.csv", "models=[ma2]")
    assert column(found / "comparison.csv", "rms") == pytest.approx(column(expected / "comparison.csv", "rms"))


def test_study(on_both):
    expected, found = on_both("study", "models=[ma4]", "noise=0.1", "trials=2", "views=4")
    assert column(found / "study.csv", "estimate") == pytest.approx(column(expected / "study.csv", "estimate"), 1e-4)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_undistort(on_both, kernels, tmp_path, dtype):
    tl.save_camera(brown_camera((32, 24)), tmp_path / "lens.json")
    ramp = np.add.outer(np.arange(24), np.arange(32))
    cv2.imwrite(str(tmp_path / "a.png"), np.dstack([ramp, 2 * ramp, 99 - ramp]).astype(dtype))
    folders = on_both("undistort", tmp_path / "lens.json", tmp_path / "a.png")
    expected, found = (cv2.imread(str(folder / "a.png"), cv2.IMREAD_UNCHANGED) for folder in folders)
    assert found.dtype == dtype
    np.testing.assert_allclose(found.astype(int), expected, atol=1)


def test_a_device_that_does_not_exist_is_named(tmp_path, capsys):
    assert main(["study", "device=cuda:99", f"out={tmp_path}"]) == 2
    assert "device=cuda:99 cannot be used" in capsys.readouterr().err
