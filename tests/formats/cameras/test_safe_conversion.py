"""A conversion is right, or is refused with what to pass. A save loses nothing."""

import json
import math
import re
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
import yaml

import torchlens as tl
from tests.calibration.lines.test_lines import BARREL, marked_lines
from tests.cameras import brown_camera, observe, pixel_gap
from tests.reconstructions import small_scene
from tests.rigs import pair, placed, trio
from tests.scenes import write_folder
from torchlens.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
WIDE = tl.Camera.from_model("fisheye", (1280, 960), fx=380, k1=-0.01)
TILTED = tl.Camera.from_model("opencv14", (1280, 960), fx=1000, tau_x=0.05)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ros(name, key):
    return yaml.safe_load(Path(name).read_text())[key]["data"]


def test_a_poor_fit_is_refused_with_its_error_and_the_exact_formats(capsys):
    tl.save_camera(WIDE, "wide.json")
    assert main(["convert", "wide.json", "wide.cameramodel"]) == 2
    message = capsys.readouterr().err
    assert not Path("wide.cameramodel").exists()
    for format in re.search(r"exactly: (.*), stmap\.", message)[1].split(", "):
        assert pixel_gap(WIDE, tl.load_camera(tl.save_camera(WIDE, format, format))) < 1e-9
    assert main(["convert", "wide.json", "wide.cameramodel", re.search(r"tolerance=\d+", message)[0]]) == 0
    stated = float(re.search(r"up to (\d+) px", message)[1])
    assert pixel_gap(WIDE, tl.load_camera("wide.cameramodel")) == pytest.approx(stated, rel=0.01)
    assert main(["convert", "wide.json", "brown.json", "model=brown"]) == 2


def test_rays_that_a_fit_cannot_project_count_as_errors():
    camera = tl.Camera.from_model("equirectangular", (200, 100))
    with pytest.raises(tl.CalibrationError, match="tolerance="):
        tl.convert_camera(camera, "ros", tolerance=5)


def test_only_the_observed_part_of_a_calibration_counts():
    truth = tl.Camera.from_model("fisheye", (1280, 960), fx=560)
    views = observe(truth, 12, 0.01, fill=0.25)
    views = views[((views.image_points - truth.centre.detach()).norm(dim=-1) < 450).all(1)]
    result = tl.calibrate(views, "fisheye", fixed=["k2", "k3", "k4"])
    converted = tl.convert_camera(tl.load_camera(tl.save_calibration(result, "wide.json")), "mrcal", tolerance=0.05)
    seen = views.image_points.flatten(0, 1)
    assert (converted.camera.project(result.camera.unproject(seen)[0])[0] - seen).norm(dim=-1).max() < 0.05
    assert tl.convert_camera(result.camera, "mrcal", tolerance=0.05).error == pytest.approx(converted.error)
    with pytest.raises(tl.CalibrationError, match="off in the image"):
        tl.convert_camera(truth, "mrcal", tolerance=0.05)


def test_a_camera_is_rotated_only_on_request():
    with pytest.raises(tl.CalibrationError, match="exactly: torchlens, opencv"):
        tl.convert_camera(TILTED, "ros")
    unrotated = tl.convert_camera(TILTED, "ros", tolerance=10)
    assert (unrotated.difference.degrees, pixel_gap(TILTED, unrotated.camera)) == pytest.approx((0, unrotated.error))
    assert tl.convert_camera(TILTED, "ros", rotate=True).difference.degrees == pytest.approx(math.degrees(0.05))


@pytest.mark.parametrize("format", ["ros", "kalibr"])
def test_a_format_in_metres_needs_the_rigs_unit(format, capsys):
    for write in (lambda: tl.save_rig(pair(), "out", format), lambda: tl.convert_rig(pair(), format)):
        with pytest.raises(tl.CalibrationError, match="unit="):
            write()
    tl.save_rig(pair(), "rig.json")
    assert main(["convert", "rig.json", "out", f"format={format}"]) == 2
    assert main(["convert", "rig.json", "out", f"format={format}", "unit=cm"]) == 0
    assert tl.load_rig("out").centres[1].norm().item() == pytest.approx(0.001, rel=0.01)


def test_an_assumed_focal_length_is_remembered_and_is_exported_only_on_request(capsys):
    result = tl.calibrate_lines(marked_lines(BARREL, 15), "ma2", image_size=BARREL.image_size)
    assert result.focal_source == "assumed"
    tl.save_calibration(result, "lines.json")
    tl.save_camera(result.camera.resize((320, 240)), "half.json")
    write_folder(Path("photos"), np.zeros((1, 240, 320), np.uint8))
    assert main(["undistort", "half.json", "photos", "out=flat"]) == 0
    for name in ("lines.json", "half.json", "flat/camera.json"):
        assert main(["convert", name, "ros.yaml", "format=ros"]) == 2
        assert "allow_assumed_focal=true" in capsys.readouterr().err
    with pytest.raises(tl.CalibrationError, match="assumed"):
        tl.save_camera(result.camera, "opencv.yml")
    assert main(["convert", "lines.json", "ros.yaml", "format=ros", "allow_assumed_focal=true"]) == 0
    assert "Exact" not in capsys.readouterr().out
    assert pixel_gap(result.camera, tl.load_camera("ros.yaml")) < 1e-9


@pytest.mark.parametrize("key", ["type", "lens"])
def test_an_unknown_type_of_lens_is_refused(key):
    path = tl.save_camera(brown_camera(), "camera.yml")
    path.write_text(f'{path.read_text()}{key}: "ftheta"\n')
    with pytest.raises(tl.CalibrationError, match="ftheta.*fisheye=false"):
        tl.load_camera(path)
    assert tl.load_camera(path, fisheye=False).values() == brown_camera().values()


@pytest.fixture
def mono():
    """A ROS file with a name, an R and a P of its own."""
    document = yaml.safe_load(tl.save_camera(brown_camera((320, 240)), "mono.yaml", "ros").read_text())
    document["camera_name"] = "front: 1"
    document["rectification_matrix"]["data"] = cv2.Rodrigues(np.array([0.02, -0.03, 0.01]))[0].ravel().tolist()
    document["projection_matrix"]["data"] = [225.0, 0, 152, 0, 0, 226, 121, 0, 0, 0, 1, 0]
    Path("mono.yaml").write_text(yaml.safe_dump(document))
    return document


def test_exact_means_that_nothing_was_dropped(mono, capsys):
    assert main(["convert", "mono.yaml", "again.yaml", "format=ros"]) == 0
    assert "Exact." in capsys.readouterr().out
    assert yaml.safe_load(Path("again.yaml").read_text()) == mono
    assert main(["convert", "mono.yaml", "opencv.yml"]) == 0
    for text in (capsys.readouterr().out, str(tl.convert_camera(tl.load_camera("mono.yaml"), "kalibr"))):
        assert ("Exact" in text, "R and P" in text, "name" in text) == (False, True, True)


def test_the_stored_output_is_the_image_that_ros_makes(mono, capsys):
    image = cv2.resize(np.random.default_rng(0).integers(0, 255, (12, 16), np.uint8), (320, 240))
    write_folder(Path("photos"), [image])
    assert main(["undistort", "mono.yaml", "photos", "output=stored", "out=flat"]) == 0
    keys = "camera_matrix", "distortion_coefficients", "rectification_matrix", "projection_matrix"
    K, D, R, P = (np.reshape(mono[key]["data"], (mono[key]["rows"], -1)).astype(float) for key in keys)
    expected = cv2.remap(image, *cv2.initUndistortRectifyMap(K, D, R, P, (320, 240), cv2.CV_32FC1), cv2.INTER_LINEAR)
    assert np.abs(cv2.imread("flat/0.png", 0).astype(int) - expected)[30:-30, 30:-30].max() <= 2
    write_folder(Path("wide"), [image[:180]])
    assert main(["undistort", "mono.yaml", "wide", "output=stored"]) == 2
    assert "Its shape differs" in capsys.readouterr().err


def test_a_pair_keeps_the_rectification_that_opencv_gave_it(capsys):
    rig = pair(size=(64, 48)).in_unit("m")
    R, T = rig.poses.matrices[1, :3].detach().split(3, 1)
    R1, R2, P1, P2, Q, *_ = cv2.stereoRectify(
        *rig[0].to_opencv(), *rig[1].to_opencv(), (64, 48), R.numpy(), T.numpy(), alpha=1
    )
    tl.save_rig(rig, "pair", "ros")
    for side, matrices in (("left", (R1, P1)), ("right", (R2, P2))):
        document = yaml.safe_load(Path(f"pair/{side}.yaml").read_text())
        for key, matrix in zip(("rectification_matrix", "projection_matrix"), matrices):
            document[key]["data"] = matrix.ravel().tolist()
        Path(f"pair/{side}.yaml").write_text(yaml.safe_dump(document))
        write_folder(Path(side), np.zeros((1, 48, 64), np.uint8))
    assert (
        main(["convert", "pair", "stereo.yml"]) == main(["convert", "stereo.yml", "again", "format=ros", "unit=m"]) == 0
    )
    assert "Left out" not in capsys.readouterr().out
    assert ros("again/right.yaml", "projection_matrix") == P2.ravel().tolist()
    assert main(["undistort", "pair", "left", "right", "output=stored", "out=flat"]) == 0
    np.testing.assert_allclose(np.loadtxt("flat/Q.txt"), Q, atol=1e-9)
    assert main(["convert", "pair", "camchain.yaml"]) == 0
    assert "R and P" in capsys.readouterr().out


@pytest.mark.parametrize("roll", [0, math.pi], ids=["upright", "upside down"])
def test_ros_gets_the_left_camera_first_whatever_the_order(roll):
    cameras = {"droite": brown_camera(fx=1000), "gauche": brown_camera(fx=1100)}
    tl.save_rig(placed(cameras, [[-0.12, 0, 0]], [[0, 0, roll]]).in_unit("m"), "out", "ros")
    assert [ros(f"out/{side}.yaml", "camera_matrix")[0] for side in ("left", "right")] == [1100, 1000]
    projection = ros("out/right.yaml", "projection_matrix")
    assert projection[3] / projection[0] == pytest.approx(-0.12)
    assert tl.load_rig("out").select(cameras).centres[1].tolist() == pytest.approx([-0.12, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("names", "folders"),
    [(("cam0", "cam1"), ("left", "right")), (("cam (1)", "cam (2)"), ("cam (2)", "cam (1)")), (("a", "b"), ("b", "ü"))],
)
def test_rectified_images_keep_their_folders_and_get_their_own_cameras(names, folders):
    """The rig's first camera is on the right, and the first folder is the left camera's."""
    rig = placed(dict(zip(names, (brown_camera((64, 48), k1=k1) for k1 in (-0.3, 0.3)))), [[-0.1, 0, 0]], [[0, 0, 0]])
    tl.save_rig(rig, "rig.json")
    image = cv2.resize(np.random.default_rng(0).integers(0, 255, (6, 8), np.uint8), (64, 48))
    for name in folders:
        write_folder(Path(name), [image])
    assert main(["undistort", "rig.json", *folders, "out=flat"]) == 0
    expected = tl.nn.Rectify(rig)(*[torch.from_numpy(image)[None, None]] * 2)[0]
    for name, wanted in zip(folders[::-1], expected):
        found = cv2.imdecode(np.fromfile(f"flat/{name}/0.png", np.uint8), 0)
        assert np.abs(found.astype(int) - wanted[0, 0].numpy()).max() <= 2


@pytest.mark.parametrize(
    ("name", "fill", "message"),
    [
        ("transforms.json", lambda path: tl.save_scene(small_scene(), path), "3 frames"),
        ("cameras.txt", lambda _: tl.save_scene(small_scene(), ".", "colmap_text"), "2 cameras"),
        ("rig.json", lambda path: tl.save_rig(trio(), path), "3 cameras"),
        ("fit.json", lambda path: tl.save_calibration(tl.calibrate(observe(BARREL, 3), "ma2"), path), "calibration"),
        ("package.json", lambda path: Path(path).write_text(json.dumps({"name": "mine"})), "not a camera"),
    ],
)
def test_saving_a_camera_replaces_only_a_camera(name, fill, message):
    fill(name)
    before = Path(name).read_bytes()
    with pytest.raises(tl.CalibrationError, match=f"{message}.*overwrite=True"):
        tl.save_camera(BARREL, name)
    assert Path(name).read_bytes() == before
    tl.save_camera(BARREL, name, overwrite=True)
    assert pixel_gap(WIDE, tl.load_camera(tl.save_camera(WIDE, name))) < 1e-9


@pytest.mark.parametrize("format", ["colmap_text", "nerfstudio"])
def test_saving_a_rig_replaces_a_rig_but_no_scene(format):
    tl.save_scene(small_scene(), "scene", format)
    with pytest.raises(tl.CalibrationError, match="overwrite=True"):
        tl.save_rig(pair(), "scene", format.removesuffix("_text"))
    assert tl.load_scene("scene").names == small_scene().names
    for _ in range(2):
        tl.save_rig(pair(), "rig", format.removesuffix("_text"))


def test_the_fault_files(data, capsys):
    faults = data / "faults/exports"
    assert main(["convert", str(faults / "fisheye-to-mrcal-356px.json"), "a.cameramodel"]) == 2
    assert "356 px" in capsys.readouterr().err
    for name in ("tilted-convert-rotates.json", "unknown-lens-type.yml"):
        assert main(["convert", str(faults / name), "a.yaml", "format=ros"]) == 2
    views = tl.load_rig_observations(faults / "rig-gauche-droite.csv")
    tl.save_rig(tl.calibrate_rig(views, "brown", robust=False).rig.in_unit("m"), "pair", "ros")
    assert yaml.safe_load(Path("pair/left.yaml").read_text())["camera_name"] == "gauche"
    assert (
        main(["undistort", str(faults / "ros-p/mono.yaml"), str(faults / "ros-p/photo"), "output=stored", "out=p"]) == 0
    )
    moments = cv2.moments(cv2.imread("p/a.png", 0))
    assert [moments[key] / moments["m00"] for key in ("m10", "m01")] == pytest.approx([263.78, 200.30], abs=0.05)
