import csv
import json
import os
import subprocess
import sys
from importlib import resources
from pathlib import Path

import cv2
import hydra
import numpy as np
import pytest
import yaml

import torchlens as tl
from tests.cameras import brown_camera, observe, pixel_gap
from tests.scenes import scene, write_folder
from torchlens.cli import settings
from torchlens.cli.main import COMMANDS, main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tl.save_observations(observe(brown_camera(), 8), "corners.csv")
    tl.save_camera(brown_camera((160, 120)), "small.json")
    return tmp_path


def saved(path):
    with open(path) as file:
        return json.load(file)


@pytest.mark.slow
def test_demo(capsys, folder):
    assert main(["calibrate", "out=demo"]) == 0
    printed = capsys.readouterr()
    assert "15 of 15" in printed.out
    assert "truth 640" in printed.out
    assert printed.err == ""
    assert saved("demo/calibration.json")["warnings"] == []
    assert saved("demo/calibration.json")["camera"]["fx"] == pytest.approx(640, abs=0.5)
    assert (folder / "demo/report.html").exists()
    assert main(["calibrate", "demo/detections.csv", "out=again", "report=false"]) == 0
    assert saved("again/calibration.json")["camera"] == saved("demo/calibration.json")["camera"]


def test_zhang_in_an_awkward_folder(data, folder):
    place = folder / "Messung (März), 2 [a=b]"
    place.mkdir()
    (place / "zhang.csv").write_bytes((data / "corners/zhang.csv").read_bytes())
    options = ["image_size=[640,480]", "model=ma4", "skew=true", "robust=false", "report=false"]
    assert main(["calibrate", str(place / "zhang.csv"), *options, f"out={place}/it's here"]) == 0
    document = saved(place / "it's here/calibration.json")
    assert document["sse"] == pytest.approx(144.880, abs=1e-3)
    assert document["camera"]["fx"] == pytest.approx(832.50, abs=0.05)


def test_settings_reach_the_fit():
    options = [
        "model=radial",
        "model.terms=2",
        "fixed=[cx]",
        "initial={cx:650}",
        "data.holdout=0.25",
        "optimizer=lbfgs",
    ]
    assert main(["calibrate", "corners.csv", *options, "out=run", "report=false"]) == 0
    document = saved("run/calibration.json")
    assert (document["model"], document["camera"]["cx"], len(document["poses"])) == (
        "radial(terms=2)",
        650,
        6,
    )


def test_a_model_of_your_own_is_one_yaml_file(folder):
    (folder / "mine/model").mkdir(parents=True)
    (folder / "mine/model/bulge.yaml").write_text("_target_: tests.cameras.Bulge\n")
    assert main(["calibrate", "corners.csv", "--config-dir", "mine", "model=bulge", "out=run", "report=false"]) == 0
    assert tl.load_camera("run/calibration.json").distortion.names == ("bulge", "lean")


@pytest.mark.slow
def test_every_command_takes_a_model_of_your_own(folder, capsys):
    (folder / "mine/model").mkdir(parents=True)
    (folder / "mine/model/bulge.yaml").write_text("_target_: tests.cameras.Bulge\n")
    mine = ["--config-dir", "mine", "model=bulge"]
    assert main(["convert", "small.json", "bulge.json", *mine]) == 0
    assert "Approximated by Bulge" in capsys.readouterr().out
    assert main(["compare", "corners.csv", "models=[ma4]", "out=c", *mine]) == 0
    assert main(["study", "bulge.json", "models=[]", "trials=2", "noise=0", "views=5", "out=s", *mine]) == 0
    assert all("Bulge" in (folder / name).read_text() for name in ("c/comparison.csv", "s/summary.csv"))
    # Only a new process shows that the class is imported before the file is read.
    command = [sys.executable, "-m", "torchlens", "convert", "bulge.json", "ros.yaml", "format=ros", *mine]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])})
    assert tl.analysis.diff(tl.load_camera("bulge.json"), tl.load_camera("ros.yaml")).worst < 0.1


@pytest.mark.parametrize("name", COMMANDS)
def test_the_config_is_shown_without_paths(name, capsys):
    assert main([name, "--cfg", "job"]) == 0
    assert isinstance(yaml.safe_load(capsys.readouterr().out), dict)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("compare corners.csv initial=run/curves.png", "curves.png"),
        ("compare run/comparison.csv", "comparison.csv"),
        ("study initial=run/config.yaml", "config.yaml"),
        ("study run/by_noise.png", "by_noise.png"),
    ],
)
def test_no_input_is_overwritten(command, name, folder, capsys):
    (folder / "run").mkdir()
    content = (folder / ("corners.csv" if name.endswith("csv") else "small.json")).read_bytes()
    (folder / "run" / name).write_bytes(content)
    assert main([*command.split(), "out=run"]) == 2
    assert "is an input" in capsys.readouterr().err
    assert (folder / "run" / name).read_bytes() == content


@pytest.mark.slow
def test_a_plain_run_needs_no_lightning_and_no_reader(folder):
    code = (
        "import sys; from torchlens.cli.main import console; status = console(); "
        "sys.exit(status or 'pytorch_lightning' in sys.modules or 'lightning_fabric' in sys.modules)"
    )
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-c", code, "calibrate", "corners.csv", "out=run"]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")
    assert (folder / "run/report.html").read_text().count("image/png") >= 6
    stored = tl.training.camera_from_checkpoint("run/logs/version_0/last.ckpt")
    assert pixel_gap(stored, tl.load_camera("run/calibration.json")) < 1e-4


@pytest.mark.slow
def test_a_sweep_goes_on_past_a_failed_job(capsys):
    assert main(["calibrate", "corners.csv", "-m", "model=focus,ma4", "out=sweep", "report=false"]) == 2
    assert saved("sweep/1/calibration.json")["model"] == "ma4"
    printed = capsys.readouterr()
    assert "Job 0 failed" in printed.err
    assert [line.split()[0] for line in printed.out.splitlines()[-2:]] == ["1", "0"]
    assert printed.out.splitlines()[-1].split()[1] == "failed"


def test_a_sweeps_table_does_not_replace_its_input(capsys):
    content = Path("corners.csv").read_bytes()
    Path("sweep.csv").write_bytes(content)
    assert main(["calibrate", "sweep.csv", "-m", "model=ma3,ma4", "out=.", "report=false"]) == 2
    assert "is an input" in capsys.readouterr().err
    assert Path("sweep.csv").read_bytes() == content


@pytest.mark.slow
def test_a_sweep_ranks_its_own_jobs():
    sweep = ["calibrate", "corners.csv", "-m", "out=sweep", "report=false"]
    assert main([*sweep, "model=ma1,ma2,ma3"]) == 0
    assert main([*sweep, "model=pinhole,brown"]) == 0
    rows = list(csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines()))
    assert [row["settings"].split()[0] for row in rows] == ["model=brown", "model=pinhole"]  # The lens is brown.


@pytest.mark.slow
def test_a_parallel_sweep():
    options = [
        "-m",
        "model=ma3,ma4",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "out=sweep",
        "report=false",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "torchlens", "calibrate", "corners.csv", *options],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert [saved(f"sweep/{n}/calibration.json")["model"] for n in range(2)] == ["ma3", "ma4"]
    assert len(Path("sweep/sweep.csv").read_text().splitlines()) == 3


@pytest.mark.slow
def test_every_config_composes():
    configs = resources.files("torchlens.configs")
    with hydra.initialize_config_module("torchlens.configs", version_base="1.3"):
        for name in tl.models.NAMES:
            assert settings.model(hydra.compose("calibrate", [f"model={name}"])).name == name
        for group in ("target", "data", "optimizer", "trainer"):
            for file in configs.joinpath(group).iterdir():
                config = hydra.compose("calibrate", [f"{group}={file.name.removesuffix('.yaml')}"])
                assert settings.target(config, (5, 4, 0.1)).cols == 5
        launcher = hydra.compose("calibrate", ["hydra/launcher=slurm"], return_hydra_config=True).hydra.launcher
        assert launcher._target_.endswith("SlurmLauncher")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrat", "Did you mean 'calibrate'"),
        ("calibrate corners.csv model=browm", "Did you mean 'brown'"),
        ("calibrate corners.csv robost=false", "Did you mean 'robust'"),
        ("calibrate . target.col=9", "Did you mean 'target.cols'"),
        ("calibrate corners.csv --robust", "key=value"),
        ("calibrate corners.csv image_size=640,480", "[a,b]"),
        ("calibrate corners.csv image_size=640x480", "(width, height)"),
        ("calibrate corners.csv model=radial model.terms=x", "whole number"),
        ("calibrate corners.csv trainer.devices=0", "trainer"),
        ("calibrate corners.csv resume=small.json", "checkpoint"),
        ("calibrate corners.csv logger=tensorbord", "Did you mean 'tensorboard'"),
        ("calibrate corners.csv +logger._target_=no.Such", "no.Such"),
        ("calibrate corners.csv +callbacks._target_=collections.Counter", "not a Callback"),
        ("calibrate corners.csv scheduler=cosine", "no learning rate"),
        (
            "calibrate corners.csv model=ma4 callbacks=early_stopping callbacks.early_stopping.monitor=val_rms",
            "holdout",
        ),
        ("calibrate corners.csv model=ma4 callbacks=early_stopping callbacks.early_stopping.monitor=rmss", "rmss"),
        ("calibrate +experiment=ma", "torchlens compare +experiment=ma"),
        ("calibrate +experiment=optimisers", "Did you mean 'optimizers'"),
        ("calibrate missing.csv", "missing.csv"),
        ("calibrate . target.cols=9 target.rows=6", "No images"),
        ("calibrate corners.csv out=corners.csv", "Cannot write"),
        ("compare corners.csv models=[ma4,nope]", "nope"),
        ("study trials=many", "whole number"),
        ("convert small.json", "Usage"),
        ("convert small.json small.json", "is an input"),
        ("convert small.json corners.csv format=ros", "overwrite=true"),
        ("convert small.json a.yaml format=rose", "Did you mean 'ros'"),
        ("diff small.json corners.csv", "corners.csv"),
        ("board target.cols=9", "target.rows"),
    ],
)
def test_a_mistake_is_one_message(command, message, capsys):
    assert main(command.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name, capsys):
    assert main([name, "--help"]) == 0
    assert "Settings:" in capsys.readouterr().out


@pytest.mark.slow
def test_compare_study_board_convert_and_diff(folder, capsys):
    assert main(["compare", "corners.csv", "models=[pinhole,ma4,{distortion:radial,terms:1}]", "out=c"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("ma4")
    assert main(["study", "trials=3", "noise=0.1", "views=[4,6]", "out=s"]) == 0
    assert main(["board"]) == 0
    assert main(["convert", "small.json", "camchain.yaml", "format=kalibr"]) == 0
    assert main(["diff", "small.json", "camchain.yaml", "out=d"]) == 0
    assert "Exact." in capsys.readouterr().out
    assert pixel_gap(tl.load_camera("small.json"), tl.load_camera("camchain.yaml")) < 1e-9
    written = "c/comparison.csv c/curves.png s/study.csv s/by_views.png board.pdf d/difference.png"
    assert [name for name in written.split() if not (folder / name).exists()] == []


def test_undistort_keeps_depth_and_channels(folder, capsys):
    (folder / "in").mkdir()
    smooth = cv2.resize(np.random.default_rng(0).random((12, 16, 4)), (160, 120))
    images = {"a.png": (smooth * 65535).astype(np.uint16), "b.TIF": (smooth[..., 0] * 255).astype(np.uint8)}
    for name, image in images.items():
        cv2.imwrite(f"in/{name}", image)
    assert main(["undistort", "small.json", "in", "out=flat"]) == 0
    for name, image in images.items():
        ours, theirs = (
            cv2.imread(f"flat/{name}", cv2.IMREAD_UNCHANGED),
            cv2.undistort(image, *brown_camera((160, 120)).to_opencv()),
        )
        assert (ours.dtype, ours.shape) == (image.dtype, image.shape)
        assert np.abs(ours.astype(float) - theirs).mean() < np.iinfo(image.dtype).max / 255
    assert tl.load_camera("flat/camera.json").distortion.names == ()

    cv2.imwrite("larger.png", np.pad(images["b.TIF"], ((0, 1), (0, 2)), "edge"))
    assert main(["undistort", "small.json", "larger.png", "out=flat"]) == 0
    assert np.abs(cv2.imread("flat/larger.png")[:120, :160] - cv2.imread("flat/b.TIF").astype(int)).max() <= 1

    cv2.imwrite("half.png", images["b.TIF"][::2, ::2])
    assert main(["undistort", "small.json", "in", "out=in"]) == 2
    assert main(["undistort", "small.json", "half.png", "out=half"]) == 2
    assert "scale=true" in capsys.readouterr().err
    assert main(["undistort", "small.json", "half.png", "out=half", "scale=true"]) == 0
    assert tl.load_camera("half/camera.json").image_size == (80, 60)


def test_undistorted_photographs_match_opencvs(data):
    file = data / "cameras/opencv/left_intrinsics.yml"
    assert main(["undistort", str(file), str(data / "photos/chessboard"), "out=flat"]) == 0
    for photograph in (data / "photos/chessboard").iterdir():
        expected = cv2.undistort(cv2.imread(str(photograph)), *tl.load_camera(file).to_opencv())
        assert np.abs(cv2.imread(f"flat/{photograph.name}").astype(float) - expected).mean() < 1


@pytest.mark.slow
def test_photographs_get_guided_refinement_unless_it_is_switched_off(folder, capsys):
    write_folder(folder / "photos", scene().images)
    for out, switches in (("twice", []), ("once", ["second_look=false"])):
        assert main(["calibrate", "photos", "target.spacing=0.03", "report=false", f"out={out}", *switches]) == 0
        assert "10 of 10" in capsys.readouterr().out
    twice, once = (saved(f"{out}/calibration.json") for out in ("twice", "once"))
    assert [any("Guided sub-pixel refinement" in note for note in each["notes"]) for each in (twice, once)] == [
        True,
        False,
    ]
    assert any("7 x 4 inner corners" in note for note in twice["notes"])
    assert twice["rms"] < once["rms"]
    assert tl.load_observations("twice/detections.csv").target_points.max() == pytest.approx(0.18)
    assert main(["calibrate", "photos", "target=charuco"]) == 2
    assert "Pass target=chessboard target.cols=7 target.rows=4" in capsys.readouterr().err


def test_detections_are_kept_when_the_calibration_fails(folder):
    write_folder(folder / "photos", scene().images[:1])
    assert main(["calibrate", "photos", "target.cols=7", "target.rows=4", "out=run"]) == 2
    assert tl.load_observations("run/detections.csv").point_count == 28


@pytest.mark.parametrize("command", [["board"], ["study", "trials=3"], ["calibrate", "data=virtual"]])
def test_a_marker_on_a_board_of_ones_own_needs_its_spacing(folder, capsys, command):
    assert main([*command, "target=charuco", "target.cols=7", "target.rows=5", "target.marker=0.01"]) == 2
    assert "target.marker needs target.spacing" in capsys.readouterr().err
