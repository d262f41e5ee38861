"""Files of the tools that we only read, against OpenCV's projection or each tool's own formula."""

import copy
import functools
import gzip
import json
import math
import operator
import pickle
import warnings

import cv2
import numpy as np
import pycolmap
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchlens as tl
from experiments import conversions
from tests.formats.cameras.samples import KALIBR, NAMED, PINHOLE, SAMPLES, SIZE, D, K
from torchlens import limits
from torchlens.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::torchlens.CalibrationWarning")
POINTS = np.random.default_rng(0).uniform([-1, -0.6, 2], [1, 0.6, 4], (20, 3))
MATRIX, LENS = np.reshape(K, (3, 3)), np.array([[*D, 0]])
TURN, SHIFT = Rotation.from_rotvec([0.02, -0.1, 0.03]), np.array([-0.1, 0.002, 0.01])
SECOND = np.block([[TURN.as_matrix(), SHIFT[:, None]], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(content, name="camera"):
    with open(name, "wb") as file:
        file.write(
            content
            if isinstance(content, bytes)
            else (content if isinstance(content, str) else json.dumps(content)).encode()
        )
    return name


def load(content, **options):
    return tl.load_camera(written(content), **options)


def assert_projects(camera, lens=LENS, module=cv2):
    expected = module.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), MATRIX, np.array(lens, float))[0]
    np.testing.assert_allclose(camera.project(POINTS)[0].detach(), expected.reshape(-1, 2), atol=1e-8, rtol=0)
    assert camera.image_size == (640, 480)


def u_at_45_degrees(camera):
    return camera.project([1.0, 0, 1])[0][0].item()


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_gives_the_same_camera(name, dump):
    assert_projects(load(dump(copy.deepcopy(SAMPLES[name].document))), LENS * SAMPLES[name].distorts)


def is_doubted(content):
    try:
        with warnings.catch_warnings(action="error", category=tl.CalibrationWarning):
            load(content)
    except (tl.CalibrationError, tl.CalibrationWarning):
        return True
    return False


UNKNOWN_MODELS = st.sampled_from(["inverse_brown_conrady", "scaramuzza", "ftheta"]) | st.from_regex(
    r"zq[a-z_\d]{1,8}", fullmatch=True
)
UNKNOWN_TERMS = st.sampled_from(["k7", "s5", "xi", "alpha", "tau_x", "sensor_tilt"]) | st.from_regex(
    r"zq[a-z]{0,5}\d?", fullmatch=True
)


@pytest.mark.parametrize("name", SAMPLES)
def test_no_unknown_model_or_coefficient_passes_in_silence(name):
    sample = SAMPLES[name]

    def changed(path, value):
        document = json.loads(json.dumps(sample.document))
        functools.reduce(operator.getitem, path[:-1], document)[path[-1]] = value
        return document

    @settings(max_examples=25)
    @given(
        UNKNOWN_MODELS,
        UNKNOWN_TERMS.filter(lambda term: term != "xi" or name not in OF_OPENCVS_KIND),
        st.floats(0.01, 2),
    )
    def check(model, term, value):
        assert is_doubted(changed(sample.model, model))
        assert is_doubted(changed((*sample.lens, sample.prefix + term), value))

    check()


OF_OPENCVS_KIND = ("opencv", "nested", "ros message", "photonvision")  # There xi is read, as omnidir's.
OST = "[image]\nwidth\n640\nheight\n480\n[{}]\ncamera matrix\n500 0 322\n0 510 243\n0 0 1\n"
OST += "distortion\n-0.2 0.05 0.001 -0.002 0\n"


def test_nor_does_one_in_the_other_formats():
    ours = tl.save_camera(load(SAMPLES["opencv"].document), "ours.json").read_text()
    metashape = "<calibration><width>640</width><height>480</height><f>500</f>{}</calibration>"

    def archive(**more):
        np.savez("camera.npz", mtx=MATRIX, dist=LENS, image_size=(640, 480), **more)
        with open("camera.npz", "rb") as file:
            return file.read()

    @settings(max_examples=15)
    @given(UNKNOWN_MODELS, UNKNOWN_TERMS.filter(lambda term: term != "xi"))
    def check(model, term):
        files = [
            *(archive(model=model), archive(**{term: 0.1})),
            *(OST.format("a") + extra for extra in (f"distortion model\n{model}\n", f"{term}\n0.1\n")),
            *(metashape.format(extra) for extra in (f"<projection>{model}</projection>", f"<{term}>0.1</{term}>")),
            *(f"1 {model.upper()} 640 480 500 500 320 240", "1 PINHOLE 640 480 500 500 320 240 0.1"),
            *(
                ours.replace("perspective", model),
                *(ours.replace(f'"{key}":', f'"{term}": 0.1, "{key}":') for key in ("fx", "p1")),
            ),
        ]
        assert [content for content in files if not is_doubted(content)] == []

    check()


@pytest.mark.parametrize(
    "marking",
    [
        {"distortion_model": "kb4"},
        {"model": "OPENCV_FISHEYE"},
        {"fisheye_model": 1.0},
        {"camera_model": "pinhole", "is_fisheye": True},
    ],
)
def test_a_fisheye_by_any_name(marking):
    assert_projects(load({**SIZE, "camera_matrix": K, "dist_coeffs": D, **marking}), D, cv2.fisheye)


def test_other_tools_wide_models():
    kannala = dict(zip(("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"), (*PINHOLE.values(), *D)))
    terms = PINHOLE | dict(zip(("k1", "k2", "k3", "k4"), D))
    orb = {f"Camera1.{key}": value for key, value in terms.items()} | {"Camera.width": 640, "Camera.height": 480}

    def basalt(model, values):
        return {
            "value0": {
                "intrinsics": [{"camera_type": model, "intrinsics": PINHOLE | values}],
                "resolution": [[640, 480]],
            }
        }

    for document in (
        {**SIZE, "model_type": "KANNALA_BRANDT", "projection_parameters": kannala},
        orb | {"Camera.type": "KannalaBrandt8"},
        basalt("kb4", terms),
        {"FocalLength": [500, 510], "PrincipalPoint": [323, 244], "ImageSize": [480, 640], "DistortionCoefficients": D},
    ):
        assert_projects(load(document), D, cv2.fisheye)
    root = math.sqrt(2)
    mei = {
        "projection_parameters": {"gamma1": 500, "gamma2": 510, "u0": 322, "v0": 243},
        "mirror_parameters": {"xi": 1.3},
    }
    for document, divisor in (
        ({**SIZE, "model_type": "MEI", **mei}, 1 + 1.3 * root),
        ({**SIZE, "camera_matrix": K, "distortion_coefficients": [0] * 4, "xi": {"data": [1.3]}}, 1 + 1.3 * root),
        (basalt("ucm", {"alpha": 0.6}), 0.6 * root + 0.4),
        (basalt("eucm", {"alpha": 0.6, "beta": 1.1}), 0.6 * math.sqrt(2.1) + 0.4),
        (basalt("ds", {"xi": -0.2, "alpha": 0.6}), 0.6 * math.hypot(1, 1 - 0.2 * root) + 0.4 * (1 - 0.2 * root)),
        (basalt("fov", {"w": 0.9}), 0.9 / math.atan(2 * math.tan(0.45))),
    ):
        assert u_at_45_degrees(load(document)) == pytest.approx(322 + 500 / divisor)


def rigs():
    back, body = np.linalg.inv(SECOND), np.linalg.inv(SECOND @ SECOND)
    orb = {f"Camera{n}.{key}": value for n in (1, 2) for key, value in (PINHOLE | NAMED).items()}
    yield orb | {"Camera.width": 640, "Camera.height": 480, "Stereo.T_c1_c2": {"data": back.ravel().tolist()}}
    pair = dict.fromkeys(("CameraParameters1", "CameraParameters2"), SAMPLES["matlab"].document)
    yield pair | {"RotationOfCamera2": TURN.as_matrix().T.tolist(), "TranslationOfCamera2": SHIFT.tolist()}
    yield pair | {"PoseCamera2": {"R": TURN.as_matrix().tolist(), "Translation": SHIFT.tolist()}}
    names = ("px", "py", "pz", "qx", "qy", "qz", "qw")
    poses = [dict(zip(names, (*m[:3, 3], *Rotation.from_matrix(m[:3, :3]).as_quat()))) for m in (body, body @ back)]
    one = SAMPLES["basalt"].document["value0"]
    yield {"value0": {"intrinsics": one["intrinsics"] * 2, "resolution": one["resolution"] * 2, "T_imu_cam": poses}}
    yield [SAMPLES["euroc"].document | {"T_BS": {"data": m.ravel().tolist()}} for m in (body, body @ back)]
    yield [SAMPLES["mrcal"].document | {"extrinsics": rt} for rt in ([0] * 6, [*TURN.as_rotvec(), *SHIFT])]
    R1, R2, P1, P2, *_ = cv2.stereoRectify(MATRIX, LENS, MATRIX, LENS, (640, 480), TURN.as_matrix(), SHIFT[:, None])
    yield "".join(
        OST.format(f"narrow_stereo/{side}")
        + "rectification\n{}\nprojection\n{}\n".format(*(" ".join(map(str, m.ravel())) for m in own))
        for side, own in (("left", (R1, P1)), ("right", (R2, P2)))
    )
    raw = {"K": MATRIX, "D": LENS, "width": 640, "height": 480}
    sides = {"LEFT": raw | {"R": R1, "P": P1}, "RIGHT": raw | {"R": R2, "P": P2}}
    yield {"Camera.fx": 1} | {
        f"{side}.{key}": np.asarray(value).tolist() for side in sides for key, value in sides[side].items()
    }


@pytest.mark.parametrize(
    "content", list(rigs()), ids=["orb3", "matlab", "matlab pose", "basalt", "euroc", "mrcal", "ost", "orb2"]
)
def test_rigs(content):
    rig = tl.load_rig(
        [written(each, f"{n}.txt") for n, each in enumerate(content if isinstance(content, list) else [content])]
    )
    np.testing.assert_allclose(rig.poses.matrices[1].detach(), SECOND, atol=1e-9)
    assert_projects(rig[1])


@pytest.mark.parametrize("name", ["a.yml", "a.xml", "a.json", "a.yml.gz", "a.xml.gz"])
@pytest.mark.parametrize("flags", [0, cv2.FILE_STORAGE_BASE64])
def test_every_way_that_opencv_writes(name, flags):
    storage = cv2.FileStorage(name, cv2.FILE_STORAGE_WRITE | flags)
    for key, value in {**SIZE, "camera_matrix": MATRIX.astype(np.float32), "distortion_coefficients": LENS}.items():
        storage.write(key, value)
        storage.writeComment("flags: +fix_k4")
    storage.release()
    assert_projects(tl.load_camera(name))


def test_opencvs_yaml_needs_no_space_after_a_key():
    assert_projects(load(f"%YAML:1.0\nimage_width:640\nimage_height:480\nK:{K}\nD:{[*D, 0]}"))


def test_numpy_as_tutorials_save_it():
    poses, ragged = np.ones((3, 3, 1)), np.array([[1], [1, 2]], dtype=object)
    np.savez(
        "named.npz",
        ret=0.3,
        mtx=MATRIX,
        dist=LENS,
        rvecs=poses,
        tvecs=ragged,
        newcameramtx=2 * MATRIX,
        roi=[1, 2, 3, 4],
    )
    np.savez_compressed("unnamed.npz", 0.3, MATRIX, LENS, poses, poses)
    for prefix, scale in (("", 1), ("other_", 2)):
        np.save(f"{prefix}camera_matrix.npy", MATRIX), np.save(f"{prefix}dist_coeffs.npy", scale * LENS)
    for name in ("named.npz", "unnamed.npz", "camera_matrix.npy", "dist_coeffs.npy"):
        assert_projects(tl.load_camera(name, image_size=(640, 480)))
    np.savez(
        "pair.npz",
        mtxL=MATRIX,
        distL=LENS,
        mtxR=MATRIX,
        distR=LENS,
        R=TURN.as_matrix(),
        T=SHIFT,
        img_shape=(480, 640, 3),
    )
    rig = tl.load_rig("pair.npz")
    assert_projects(rig[1])
    np.testing.assert_allclose(rig.poses.matrices[1].detach(), SECOND, atol=1e-9)
    np.save("lonely_mtx.npy", MATRIX)
    with pytest.raises(tl.CalibrationError, match="no file beside it"):
        tl.load_camera("lonely_mtx.npy")


@pytest.mark.parametrize("protocol", [0, 2, 5, "npy"])
@pytest.mark.parametrize("content", [{"mtx": MATRIX, "dist": LENS}, (MATRIX, LENS)])
def test_a_pickle_is_not_opened_and_the_advice_works(content, protocol, monkeypatch):
    if protocol == "npy":
        np.save("camera.npy", np.array(content if isinstance(content, dict) else [*content, None], dtype=object)[...])
    name = "camera.npy" if protocol == "npy" else written(pickle.dumps(content, protocol), "it's.p")
    with monkeypatch.context() as patch, pytest.raises(tl.CalibrationError, match="It is a pickle") as raised:  # noqa: PT012
        patch.setattr(pickle, "load", pytest.fail), patch.setattr(pickle, "loads", pytest.fail)
        tl.load_camera(name)
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        exec(str(raised.value).partition("of it: ")[2], {})
    assert_projects(tl.load_camera("camera.npz", image_size=(640, 480)))


OPENCV = SAMPLES["opencv"].document


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 5.0 MAT-file" + bytes(200), r"\.mat file.*jsonencode"),
        ("<!DOCTYPE lensdatabase SYSTEM 'a.dtd'><lensdatabase/>", "lensfun"),
        ("#polynomial coefficients for the DIRECT mapping function\n5 -139 0 0.002", "OCamCalib"),
        ({"Intrinsics": {"MappingCoefficients": [1, 2, 3, 4]}}, "Scaramuzza"),
        ("cam0_calib: cam0_mei.yaml", "cam0_calib names"),
        (SAMPLES["nerfstudio"].document | {"latlong": True}, "latlong"),
        (OPENCV | {"distortion_model": "inverse_brown_conrady"}, "distortion_model is 'inverse_brown_conrady'"),
        (OPENCV | {"fisheye_model": 0, "distortion_model": "kb4"}, "different models"),
        (OPENCV | {"camera_model": 2}, "It has camera_model"),
        (OPENCV | {"k1": 0.3}, "k1 differs"),
        ({**SIZE, "camera_matrix": K, "radial": [0.1, 0]}, "It has radial"),
        ({"cam0": KALIBR | {"skew": 2}}, "It has skew"),
        ({"width": 9, "height": 6, "K": K, "D": [*D, 0]}, "does not give the image size"),
        ('{"K": [1], "K": [2]}', "twice"),
        (gzip.compress(bytes(limits.CAMERA_FILE_BYTES + 1), 1), "Unpacked"),
        ("[" + "1," * limits.JSON_MARKS, "limit"),
        ("<a>" + "<b/>" * limits.XML_MARKS, "limit"),
        ("{'lensmodel': [" + "1," * limits.LITERAL_BYTES, "limit"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(content, message):
    with pytest.raises(tl.CalibrationError, match=message):
        load(content)


@pytest.mark.parametrize(
    "extra",
    [
        {"width": 9, "height": 6, "use_rational_model": "true"},
        {"fx": 500.0, "k1": -0.2, "avg_reprojection_error": 0.3, "fix_k3": 1, "dist_coeffs_std_dev": [1] * 5},
        {"camera_model": "pinhole", "device_model": "C920", "new_camera_matrix": K, "format_version": "2.1"},
    ],
)
def test_keys_about_other_things_pass(extra):
    assert_projects(load({"camera_matrix": K, "dist_coeffs": [*D, 0], "image_size": [640, 480], **extra}))


def test_what_is_read_with_a_warning(capsys):
    with pytest.warns(tl.CalibrationWarning, match="skew of 5"):
        assert load(OPENCV | {"camera_matrix": [500, 5, *K[2:]]}).values()["skew"] == 5
    assert main(["convert", "camera", "out.json"]) == 0
    assert "Warning: camera: Its skew" in capsys.readouterr().err
    with pytest.warns(tl.CalibrationWarning, match="top level"):
        assert_projects(load(SAMPLES["nerfstudio"].document | {"frames": [{"fl_x": 600, "k3": 0.1}]}))
    region = {"x_offset": 100, "y_offset": 40, "width": 400, "height": 300}
    with pytest.warns(tl.CalibrationWarning, match="200 x 150"):
        binned = load(SAMPLES["ros"].document | {"binning_x": 2, "binning_y": 2, "roi": region})
    assert binned.centre.tolist() == [(322 - 100 - 0.5) / 2, (243 - 40 - 0.5) / 2]
    rows_first = {"K": K, "D": [*D, 0], "image_size": [480, 640]}
    with pytest.warns(tl.CalibrationWarning, match=r"image_size=\[640,480\]"):
        load(rows_first)
    assert_projects(load(rows_first, image_size=(640, 480)))


def test_colmaps_panorama(tmp_path):
    scene = pycolmap.Reconstruction()
    for number in (1, 17):
        scene.add_camera(
            pycolmap.Camera.create_from_model_id(number, pycolmap.CameraModelId(number), 900.0, 2000, 1000)
        )
    scene.write_binary(str(tmp_path))
    for label, theirs in scene.cameras.items():
        ours = tl.load_camera("cameras.bin", camera=label).project(POINTS)[0].detach()
        np.testing.assert_allclose(ours, theirs.img_from_cam(POINTS) - 0.5, atol=1e-8)


@pytest.mark.parametrize(
    ("format", "model", "values"),
    [
        ("kalibr", "unified", {"xi": -0.11}),
        ("colmap", "eucm", {"alpha": 1.1}),
        ("nerfstudio", "metashape", {"k1": -0.1, "k4": 0.01}),
    ],
)
def test_what_a_tool_would_reject_is_refitted(format, model, values, tmp_path):
    camera = tl.Camera.from_model(model, (1280, 960), fx=1400, **values)
    with pytest.raises(tl.CalibrationError, match="cannot hold"):
        tl.save_camera(camera, "camera", format)
    assert conversions.is_accepted(format, conversions.converted(camera, format, tmp_path))
    assert tl.analysis.diff(camera, tl.load_camera("camera")).worst < 0.5


@pytest.mark.parametrize(
    ("name", "u"),
    [
        ("omnidir.xml", 527.1),
        *((name, 738.4) for name in ("model_opencv_fisheye.yaml", "model_kb4.yaml")),
        ("fisheye_model_1.0.json", 320 + 500 * math.pi / 4 * (1 + 0.1 * (math.pi / 4) ** 2)),
        *((name, 320 + 500 * 1.1) for name in ("board_width.yaml", "photon.json", "ros_ost.txt")),
        *((name, 320 + 500 * 0.85) for name in ("matlab.json", "euroc.yaml", "tutorial.npz", "fs.yml.gz")),
        *((name, 320 + 500 * 0.85) for name in ("fs_base64.yml", "fs_comment.json", "fs_nospace.yml")),
        ("mrcal_legacy.cameramodel", 820),
        ("colmap_mixed.bin", 819.5),
    ],
)
def test_the_public_faults(data, name, u):
    options = {"tutorial.npz": {"image_size": (640, 480)}, "colmap_mixed.bin": {"camera": 1}}.get(name, {})
    camera = tl.load_camera(data / "faults" / name, **options)
    assert (u_at_45_degrees(camera), camera.image_size) == (pytest.approx(u, abs=0.05), (640, 480))


@pytest.mark.parametrize(("name", "format"), [("pincushion.yml", "kalibr"), ("rational2.yml", "nerfstudio")])
def test_the_public_conversions(data, name, format, tmp_path):
    assert conversions.is_accepted(
        format, conversions.converted(tl.load_camera(data / "faults" / name), format, tmp_path)
    )
