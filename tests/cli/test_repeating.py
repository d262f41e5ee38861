"""Repeating a run from its record, and the messages of Hydra and Lightning."""

import sys

import pytest

import torchlens as tl
from tests.cameras import brown_camera, observe
from torchlens.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")]
VIEWS = observe(brown_camera((640, 480)), 8)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    tl.save_observations(VIEWS, "views.csv")


def test_a_run_is_repeated_from_another_folder_and_can_be_changed(tmp_path, monkeypatch):
    assert (
        main(["calibrate", "views.csv", "model=radial", "model.terms=1", "skew=true", "report=false", "out=run"]) == 0
    )
    monkeypatch.chdir("run")
    assert main(["calibrate", "config.yaml", "out=again"]) == 0
    assert tl.load_camera("again/calibration.json").values() == tl.load_camera("calibration.json").values()
    assert main(["calibrate", "config.yaml", "model=fisheye", "square_pixels=true", "out=other"]) == 0
    other = tl.load_camera("other/calibration.json").values()
    assert ("k4" in other, other["fx"] == other["fy"], other["skew"] != 0) == (True, True, True)
    assert main(["compare", "config.yaml"]) == 2


def test_a_target_in_the_working_folder(tmp_path, capsys):
    source = "import torchlens as tl\ndef make(**_):\n    return tl.models.Model('ma2')\n"
    (tmp_path / "lens_beside_the_data.py").write_text(source)
    assert main(["calibrate", "views.csv", "+model._target_=lens_beside_the_data.make", "report=false", "out=run"]) == 0
    assert tl.load_camera("run/calibration.json").distortion.names == ("k1",)
    assert main(["calibrate", "views.csv", "+model._target_=nowhere.make"]) == 2
    assert "working folder" in capsys.readouterr().err


def test_a_refused_resume_names_the_setting(tmp_path):
    tl.training.fit(VIEWS, "ma4", trainer=tl.training.make_trainer(tmp_path, max_epochs=1))
    (checkpoint,) = tmp_path.rglob("last.ckpt")
    for change, message in (({"skew": True}, "skew was False, and is now True"), ({"model": "ma2"}, "model was ma4")):
        with pytest.raises(tl.CalibrationError, match=message):
            tl.training.fit(VIEWS, **{"model": "ma4"} | change, resume=checkpoint)


def test_half_precision_and_validation_without_a_logger():
    with pytest.raises(tl.CalibrationError, match="precision=bf16-true"):
        tl.training.fit(VIEWS, "ma4", trainer=tl.training.make_trainer(precision="bf16-true"))
    data = tl.training.CalibrationData(VIEWS, 0.25)
    module, trainer = tl.training.CalibrationModule(data, "brown"), tl.training.make_trainer()
    trainer.fit(module, datamodule=data)
    assert trainer.validate(module, datamodule=data, verbose=False)[0]["val_rms"] == pytest.approx(
        0.2 * 2**0.5, rel=0.15
    )
