"""What users stored with release e2222c6 (format versions 1 to 3) must open in every later release.

Never regenerate version_3/. That release wrote every file in it, and computed the expected values.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchlens as tl
from tests.cameras import pixel_gap
from tests.rigs import pair
from torchlens.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
FOLDER = Path(__file__).with_name("version_3")
RESUMED = json.loads((FOLDER / "resumed.json").read_text())
POINT = torch.tensor([[0.05, -0.02, 0.6]], dtype=torch.float64)


@pytest.fixture
def stored():
    return torch.load(FOLDER / "objects.pt", weights_only=False)


def load(name):
    return (tl.load_rig_observations if name.startswith("rig") else tl.load_observations)(FOLDER / name)


def test_calibration_and_rig_files_project_as_they_did(stored):
    expected = stored["expected"]
    torch.testing.assert_close(tl.load_camera(FOLDER / "calibration.json").project(POINT)[0], expected["pixel"])
    torch.testing.assert_close(tl.load_rig(FOLDER / "rig.json").project(POINT)[0], expected["rig_pixels"])


def test_detections_keep_their_cameras_origins_and_weights():
    views = load("rig_detections.csv")
    assert {name: (len(own), int(own.origin_known.sum())) for name, own in views.items()} == {
        "left": (8, 8),
        "right": (8, 7),
    }
    assert (~load("detections.csv").origin_known).nonzero().tolist() == [[3]]
    assert load("weighted.csv").weights.unique().tolist() == [5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "detections", "model", "optimizer"),
    [
        ("rig_lm", "rig_detections.csv", "ma4", "lm"),
        ("rig_auto", "rig_detections.csv", "auto", "lm"),
        ("rig_adam", "rig_detections.csv", "ma4", "adam"),
        ("auto", "detections.csv", "auto", "lm"),
        ("weighted_lbfgs", "weighted.csv", "ma4", "lbfgs"),
    ],
)
def test_a_checkpoint_resumes_to_the_cameras_that_it_would_have(name, detections, model, optimizer):
    options = {}
    if optimizer != "lm":
        options = {"robust": False, "steps": 2, "trainer": tl.training.make_trainer(max_epochs=2)}
    result = tl.training.fit(load(detections), model, optimizer, resume=FOLDER / f"{name}.ckpt", **options)
    cameras = list(result.rig) if name.startswith("rig") else [result.camera]
    vectors = torch.tensor(RESUMED[name], dtype=torch.float64).split([len(camera.names) for camera in cameras])
    assert max(pixel_gap(camera.with_vector(vector), camera) for camera, vector in zip(cameras, vectors)) < 1e-3


def test_a_checkpoint_of_other_views_is_refused():
    views = load("weighted.csv")[[1, 0, 2, 3, 4]]
    with pytest.raises(tl.CalibrationError, match="other views"):
        tl.training.fit(views, "ma4", resume=FOLDER / "command.ckpt")


def test_the_commands_checkpoint_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("weighted.csv", "command.ckpt"):
        shutil.copy(FOLDER / name, name)
    assert main(["calibrate", "weighted.csv", "model=ma4", "resume=command.ckpt", "report=false", "out=run"]) == 0
    assert tl.load_camera("run/calibration.json").vector().tolist() == pytest.approx(RESUMED["command"], rel=1e-6)
    assert tl.training.rig_from_checkpoint(FOLDER / "rig_lm.ckpt").names == ["left", "right"]


@pytest.mark.slow
def test_pickled_results_work_as_they_did(stored, tmp_path):
    result, rig_result, expected = stored["result"], stored["rig_result"], stored["expected"]
    grid = result.camera.pixel_grid(4, 3)
    torch.testing.assert_close(tl.evaluate(result, load("detections.csv")), expected["errors"], atol=1e-5, rtol=0)
    torch.testing.assert_close(result.reproject(), expected["reprojected"], equal_nan=True)
    torch.testing.assert_close(result.uncertainty(grid)[0], expected["uncertainty"])
    rig_errors = tl.evaluate(rig_result, load("rig_detections.csv"))
    torch.testing.assert_close(rig_errors, expected["rig_errors"], atol=1e-3, rtol=0)
    torch.testing.assert_close(rig_result.cameras["left"].uncertainty(grid)[0], expected["rig_uncertainty"])
    assert "ma4" in str(stored["comparison"])
    for name in ("result", "rig_result", "photos_result"):
        assert "fx" in stored[name].summary()
        assert json.loads(tl.save_calibration(stored[name], tmp_path / "saved.json").read_text())["converged"]
    assert "Photographs" in tl.report.write_report(stored["photos_result"], tmp_path / "report.html").read_text()
    assert all(str(each) for each in stored["returned"])


def test_pickled_layers_and_state_dicts_work_as_they_did(stored):
    image, expected = stored["image"], stored["expected"]
    for name, layer in stored["layers"].items():
        torch.testing.assert_close(layer(image)[0], expected[name])
    torch.testing.assert_close(stored["batch"].project(POINT.float()[None])[0], expected["batch_pixels"])
    torch.testing.assert_close(stored["calibrate"](load("detections.csv"))[0].vector(), expected["calibrated"])
    assert stored["augmentation"](image).shape == image.shape
    assert len(stored["virtual"].observe()) == 3
    assert list(stored["virtual_rig"].observe()) == ["left", "right"]

    rectify = tl.nn.Rectify(pair(size=(32, 24), turn=(0.1, 0, 0)).float())
    rectify.load_state_dict(stored["rectify_state"])
    for layer in (rectify, stored["rectify"]):
        torch.testing.assert_close(torch.cat(layer(image, image)[0]), expected["rectified"])
    blank = [camera.with_vector(torch.ones(len(camera.names)).double()) for camera in stored["rig_result"].rig]
    rig = tl.Rig(blank, pair().poses.copy())
    rig.load_state_dict(stored["rig_state"])
    torch.testing.assert_close(rig.project(POINT)[0], expected["rig_pixels"])
