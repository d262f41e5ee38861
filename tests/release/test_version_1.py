"""What users stored with format version 1 must open in every later release. Never regenerate version_1/."""

import json
import pickle
from pathlib import Path

import pytest
import torch

import torchlens as tl
from tests.cameras import pixel_gap, random_camera

FOLDER = Path(__file__).with_name("version_1")
TRUTH = tl.Camera.from_model("ma4", (640, 480), fx=500, k1=-0.2)
CASES = [json.loads(line) for line in (FOLDER / "cameras.jsonl").read_text().splitlines()]
PIXELS = json.loads((FOLDER / "pixels.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_stored_camera_projects_as_it_did(case, tmp_path):
    (tmp_path / "camera.json").write_text(json.dumps(case["file"]))
    pixel = tl.load_camera(tmp_path / "camera.json").project([0.4, -0.2, 1])[0]
    assert pixel.tolist() == pytest.approx(case["pixel"], abs=1e-9)


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_a_stored_run_opens_and_resumes():
    observations = tl.load_observations(FOLDER / "detections.csv")
    resumed = tl.training.fit(observations, "ma4", robust=False, resume=FOLDER / "last.ckpt").camera
    stored = tl.load_camera(FOLDER / "calibration.json"), tl.training.camera_from_checkpoint(FOLDER / "last.ckpt")
    assert max(pixel_gap(TRUTH, camera) for camera in (resumed, *stored)) < 1e-6


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "adam"])
def test_a_run_stopped_half_way_takes_the_step_that_it_would_have(optimizer):
    resumed = tl.training.fit(
        tl.load_observations(FOLDER / "noisy.csv"),
        tl.models.Model("unified", terms=1),
        optimizer,
        trainer=tl.training.make_trainer(max_epochs=2),
        resume=FOLDER / f"{optimizer}.ckpt",
        robust=False,
        target_warp=True,
        square_pixels=True,
        steps=2,
    )
    expected = json.loads((FOLDER / "resumed.json").read_text())[optimizer]
    assert resumed.camera.vector().tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_a_run_under_auto_resumes_with_the_model_that_it_chose():
    observations = tl.load_observations(FOLDER / "wide.csv")
    assert tl.calibrate(observations).model != "eucm"
    resumed = tl.training.fit(observations, resume=FOLDER / "auto.ckpt")
    assert resumed.model == "eucm"
    assert pixel_gap(tl.training.camera_from_checkpoint(FOLDER / "auto.ckpt"), resumed.camera) < 1e-3


@pytest.mark.parametrize("name", PIXELS)
def test_a_pickled_camera_projects_as_it_did(name):
    camera = pickle.loads((FOLDER / "cameras.pickle").read_bytes())[name]
    pixel = camera.resize(camera.image_size).project([0.4, -0.2, 1])[0]
    assert pixel.tolist() == pytest.approx(PIXELS[name], abs=1e-3 if name == "float32" else 1e-9)
    assert camera.unproject(pixel)[1]


@pytest.mark.filterwarnings("ignore:This state_dict does not say how its lens was laid out")
@pytest.mark.parametrize("name", [name for name in PIXELS if name != "float32"])
def test_a_state_dict_loads_into_a_camera_of_its_model(name):
    camera = random_camera(name, seed=1)
    camera.load_state_dict(torch.load(FOLDER / "state_dicts.pt", weights_only=True)[name])
    assert camera.project([0.4, -0.2, 1])[0].tolist() == pytest.approx(PIXELS[name], abs=1e-9)


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_pickled_results_targets_and_layers_work_as_they_did(tmp_path):
    stored = torch.load(FOLDER / "objects.pt", weights_only=False)
    result = stored["result"]
    torch.testing.assert_close(tl.evaluate(result, result.observations), stored["errors"])
    torch.testing.assert_close(result.uncertainty(TRUTH.pixel_grid(4, 3))[0], stored["uncertainty"])
    assert "5 views" in result.summary()
    tl.save_calibration(result, tmp_path / "calibration.json")
    tl.save_observations(result.observations[:2], tmp_path / "detections.csv")
    assert [len(target.points) for target in stored["targets"]] == [54, 15, 28]
    assert all(target.artwork().paper for target in stored["targets"])
    assert pixel_gap(TRUTH, stored["calibrate"](tl.load_observations(FOLDER / "detections.csv"))[0]) < 1e-6

    layer = tl.nn.Undistort(TRUTH.with_values({"k1": 0.1}).resize((32, 24)).float())
    layer.load_state_dict(stored["layer_state"])
    for each in (layer, stored["layer"]):
        torch.testing.assert_close(each(stored["image"])[0], stored["undistorted"])
    poses = tl.Poses(torch.zeros(5, 3).double(), torch.zeros(5, 3).double())
    poses.load_state_dict(stored["poses_state"])
    assert torch.equal(poses.matrices, result.poses.matrices)
