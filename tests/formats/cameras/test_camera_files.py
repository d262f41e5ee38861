import json
import os

import cv2
import numpy as np
import pycolmap
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlens as tl
from tests.cameras import MODELS, brown_camera, observe, pixel_gap, random_camera
from torchlens.formats.cameras import FORMATS

POINTS = np.random.default_rng(0).uniform([-1, -0.6, 2], [1, 0.6, 4], (50, 3))
HOLDS = {
    "opencv": [
        "pinhole",
        "ma2",
        "ma4",
        "ma6",
        "radial",
        "brown",
        "opencv8",
        "opencv12",
        "opencv14",
        "fisheye",
    ],
    "opencv_xml": ["brown", "opencv14", "fisheye"],
    "ros": ["brown", "opencv8", "fisheye"],
    "kalibr": ["pinhole", "ma4", "fisheye", "unified", "unified_radtan", "eucm", "double_sphere", "fov"],
    "colmap": [
        "pinhole",
        "ma2",
        "ma4",
        "brown",
        "opencv8",
        "fisheye",
        "thin_prism_fisheye",
        "fisheye624",
        "fov",
        "division",
        "eucm",
    ],
    "colmap_binary": ["brown", "thin_prism_fisheye"],
    "nerfstudio": ["brown", "fisheye"],
    "metashape": ["brown", "metashape", "fisheye"],
    "mrcal": ["pinhole", "ma4", "brown", "opencv8", "opencv12", "cahvor"],
}
OPTIONS = {
    "colmap/eleven_cameras.txt": {"camera": 11},
    "colmap/fisheye.txt": {"camera": 2},
    "kalibr/equidistant.yaml": {"camera": "cam1"},
    "kalibr/omni.yaml": {"camera": 3},
    "kalibr/radtan.yaml": {"camera": "cam0"},
    "opencv/fisheye_unmarked.yaml": {"fisheye": True},
    "opencv/stereo_14.yml": {"camera": 2, "image_size": (1280, 720)},
}


def unskewed(name):
    return random_camera(name).with_values({"skew": 0}).requires_grad_(False)


def content(format, tmp_path_factory):
    return tl.save_camera(
        unskewed("fisheye" if format == "kalibr" else "brown"),
        tmp_path_factory.mktemp("c") / "camera",
        format,
    ).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("format", HOLDS)
def test_every_model_round_trips_or_is_refused(format, tmp_path):
    held = []
    for name in MODELS:
        try:
            tl.save_camera(unskewed(name), tmp_path / "camera", format)
        except tl.CalibrationError:
            continue
        held.append(name)
        assert pixel_gap(unskewed(name), tl.load_camera(tmp_path / "camera")) < 1e-9, name
    assert set(HOLDS[format]) <= set(held)


@pytest.mark.parametrize("format", HOLDS)
def test_skew_is_kept_or_refused(format, tmp_path):
    camera = random_camera("ma4")
    if format == "metashape":
        assert pixel_gap(camera, tl.load_camera(tl.save_camera(camera, tmp_path / "camera", format))) < 1e-9
    else:
        with pytest.raises(tl.CalibrationError, match="skew"):
            tl.save_camera(camera, tmp_path / "camera", format)
        assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["yml", "xml"])
@pytest.mark.parametrize("name", HOLDS["opencv"])
def test_opencv_reads_what_we_write(name, suffix, tmp_path):
    camera = unskewed(name)
    storage = cv2.FileStorage(str(tl.save_camera(camera, tmp_path / f"camera.{suffix}")), cv2.FILE_STORAGE_READ)
    matrix, k = (storage.getNode(key).mat() for key in ("camera_matrix", "distortion_coefficients"))
    project = (cv2.fisheye if storage.getNode("fisheye_model").real() else cv2).projectPoints
    np.testing.assert_allclose(
        project(POINTS[None], np.zeros(3), np.zeros(3), matrix, k)[0].reshape(-1, 2),
        camera.project(POINTS)[0],
        atol=1e-6,
        rtol=0,
    )


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_we_read_what_opencv_writes(suffix, tmp_path):
    storage = cv2.FileStorage(str(tmp_path / f"camera.{suffix}"), cv2.FILE_STORAGE_WRITE)
    for key, value in zip(("K", "distCoeffs", "image_width", "image_height"), (*brown_camera().to_opencv(), 1280, 960)):
        storage.write(key, value)
    storage.release()
    assert pixel_gap(brown_camera(), tl.load_camera(tmp_path / f"camera.{suffix}")) < 1e-9


@pytest.mark.parametrize("suffix", ["txt", "bin"])
@pytest.mark.parametrize("name", HOLDS["colmap"])
def test_colmap_reads_what_we_write(name, suffix, tmp_path):
    for camera in (
        unskewed(name),
        unskewed(name).with_values({"fx": 1000, "fy": 1000}).requires_grad_(False),
    ):
        getattr(pycolmap.Reconstruction(), {"txt": "write_text", "bin": "write_binary"}[suffix])(str(tmp_path))
        tl.save_camera(camera, tmp_path / f"cameras.{suffix}")
        theirs = pycolmap.Reconstruction(str(tmp_path)).cameras[1]
        np.testing.assert_allclose(theirs.img_from_cam(POINTS) - 0.5, camera.project(POINTS)[0], atol=1e-6, rtol=0)


def test_we_read_every_model_that_colmap_writes(tmp_path):
    scene = pycolmap.Reconstruction()
    for number in range(17):
        camera = pycolmap.Camera.create_from_model_id(number + 1, pycolmap.CameraModelId(number), 900.0, 1280, 960)
        camera.params = camera.params + np.linspace(0.01, 0.03, len(camera.params))
        scene.add_camera(camera)
    scene.write_text(str(tmp_path))
    scene.write_binary(str(tmp_path))
    for name in ("cameras.txt", "cameras.bin"):
        for label, theirs in scene.cameras.items():
            ours = tl.load_camera(tmp_path / name, camera=label).project(POINTS)[0].detach()
            np.testing.assert_allclose(theirs.img_from_cam(POINTS) - 0.5, ours, atol=1e-6, rtol=0)


def load_text(tmp_path, text, **options):
    (tmp_path / "camera").write_text(text)
    return tl.load_camera(tmp_path / "camera", **options).requires_grad_(False)


def test_metashapes_own_formula(tmp_path):
    v = {
        "f": 1000,
        "cx": 5,
        "cy": -7,
        "b1": 3,
        "b2": -2,
        "k1": -0.1,
        "k2": 0.05,
        "k3": 0.01,
        "k4": -0.02,
        "p1": 1e-3,
        "p2": -2e-3,
        "p3": 0.3,
        "p4": -0.1,
    }
    camera = load_text(
        tmp_path,
        "<calibration><width>800</width><height>600</height>"
        + "".join(f"<{k}>{x}</{k}>" for k, x in v.items())
        + "</calibration>",
    )
    x, y = 0.3, -0.2
    t = x * x + y * y
    radial, scale = 1 + sum(v[f"k{n}"] * t**n for n in range(1, 5)), 1 + v["p3"] * t + v["p4"] * t * t
    xd = x * radial + (v["p1"] * (t + 2 * x * x) + 2 * v["p2"] * x * y) * scale
    yd = y * radial + (v["p2"] * (t + 2 * y * y) + 2 * v["p1"] * x * y) * scale
    assert camera.project([x, y, 1])[0].tolist() == pytest.approx(
        [405 + xd * 1003 - 2 * yd - 0.5, 293 + yd * 1000 - 0.5], abs=1e-9
    )


def test_nerfstudio_frames_and_its_k4(tmp_path):
    frames = [{"file_path": name, "fl_x": f} for name, f in (("a.png", 500), ("b.png", 600))]
    text = json.dumps({"fl_y": 500, "cx": 400, "cy": 300, "w": 800, "h": 600, "k4": 0.1, "frames": frames})
    assert load_text(tmp_path, text, camera="b.png").project([0.5, 0, 1])[0].tolist() == pytest.approx(
        [399.5 + 300 * (1 + 0.1 * 0.5**8), 299.5]
    )


@pytest.mark.parametrize(
    ("model", "values", "divisor"),
    [
        ("omni", [1.3], lambda n, x, z: z + 1.3 * n),
        ("eucm", [0.6, 1.1], lambda n, x, z: 0.6 * (1.1 * x * x + z * z) ** 0.5 + 0.4 * z),
        ("ds", [-0.2, 0.6], lambda n, x, z: 0.6 * (x * x + (z - 0.2 * n) ** 2) ** 0.5 + 0.4 * (z - 0.2 * n)),
    ],
)
def test_kalibrs_own_formulas(tmp_path, model, values, divisor):
    camera = load_text(
        tmp_path,
        f"cam0: {{camera_model: {model}, intrinsics: {[*values, 400, 400, 320, 240]}, resolution: [640, 480]}}",
    )
    assert camera.project([4, 0, 3])[0][0].item() == pytest.approx(320 + 400 * 4 / divisor(5, 4, 3))


@pytest.mark.filterwarnings("error::torchlens.CalibrationWarning")
def test_every_real_file_loads_and_round_trips(data, tmp_path):
    files = sorted((data / "cameras").glob("*/*"))
    assert len(files) >= 19
    for file in files:
        options = OPTIONS.get(f"{file.parent.name}/{file.name}", {})
        for needed in options:
            with pytest.raises(tl.CalibrationError, match=f"{needed}="):
                tl.load_camera(file, **{key: value for key, value in options.items() if key != needed})
        camera = tl.load_camera(file, **options)
        assert (
            pixel_gap(camera, tl.load_camera(tl.save_camera(camera, tmp_path / "camera", file.parent.name))) < 1e-9
        ), file
    assert pixel_gap(*(tl.load_camera(data / f"cameras/{tool}/35mm.xml") for tool in ("metashape", "opencv"))) < 1e-4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("format", sorted(set(FORMATS) - {"colmap_binary"}))
def test_windows_text(format, encoding, tmp_path, tmp_path_factory):
    text = content(format, tmp_path_factory).decode()
    (tmp_path / "windows").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert tl.load_camera(tmp_path / "windows").values() == load_text(tmp_path, text).values()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("some words", "no camera"),
        ('{"format_version": 2}', "newer.*Upgrade"),
        ('{"format_version": 1, "camera": {}}', "damaged"),
        ("[" * 100_000, "nested"),
        ("a: " + "[" * 100_000, "nest"),
        ("<a>" * 100 + "</a>" * 100, "nested"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><calibration>&b;</calibration>', "DTD"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "expands"),
        ("{'lensmodel': str(1)}", "plain numbers"),
        ("K: !!python/object/apply:math.sqrt [4]", "needs 9"),
        ("{'lensmodel': 'LENSMODEL_SPLINED_STEREOGRAPHIC_order=3'}", "not supported"),
        ("# cameras\n1 PINHOLE 640 480 500 500 nan 240", "line 2"),
        ("K: [1]\nK: [2]", "twice"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_by_name(tmp_path, text, message):
    with pytest.raises(tl.CalibrationError, match=f"camera.*{message}"):
        load_text(tmp_path, text)


def test_an_oversized_file_is_not_read(tmp_path):
    (tmp_path / "huge").touch()
    os.truncate(tmp_path / "huge", 2**30)
    for load in (tl.load_camera, tl.load_observations):
        with pytest.raises(tl.CalibrationError, match="limit"):
            load(tmp_path / "huge")


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
@pytest.mark.parametrize("format", FORMATS)
def test_damage_gives_a_camera_or_a_message(format, tmp_path, tmp_path_factory):
    original = content(format, tmp_path_factory)
    pieces = st.one_of(
        st.binary(max_size=4),
        st.sampled_from([b"[]", b"{}", b"null", b"1e999", b"-", b'"', b"\n", b"0", b": "]),
    )

    @given(st.integers(0, len(original)), st.integers(0, 30), pieces)
    def check(start, length, piece):
        (tmp_path / "camera").write_bytes(original[:start] + piece + original[start + length :])
        try:
            outcome = tl.load_camera(tmp_path / "camera").vector().isfinite().all()
        except tl.CalibrationError as error:
            outcome = str(tmp_path) in str(error)
        assert outcome

    check()


def test_calibration_json(tmp_path, monkeypatch):
    result, path = (
        tl.calibrate(observe(brown_camera()), "brown", target_warp=True),
        tmp_path / "calibration.json",
    )
    document = json.loads(tl.save_calibration(result, path).read_text())
    assert (document["format_version"], document["rms"], document["warnings"]) == (1, result.rms, [])
    assert document["poses"][3]["rotation"] == result.poses.rotation[3].tolist()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(tl.CalibrationError, match="No space"):
        tl.save_camera(random_camera("ma3"), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert torch.equal(tl.load_camera(path).vector(), result.camera.vector())


@pytest.mark.parametrize("name", ["opencv14", "ma10", "division", "fisheye624"])
def test_the_order_of_json_keys_does_not_matter(name, tmp_path):
    document = json.loads(tl.save_camera(random_camera(name), tmp_path / "camera.json").read_text())
    assert torch.equal(load_text(tmp_path, json.dumps(document, sort_keys=True)).vector(), random_camera(name).vector())


def test_a_comment_in_any_code_page_above_opencvs_header(tmp_path):
    path = tl.save_camera(brown_camera(), tmp_path / "camera.yml")
    path.write_bytes("# 校正、左のカメラ\n".encode("cp932") + path.read_bytes())
    assert tl.load_camera(path).values() == brown_camera().values()
