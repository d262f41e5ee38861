"""The camera files of data sets, against each one's published formula."""

import json
import math

import pytest
import torch

import torchlens as tl

RAY = [0.6, -0.3, 0.5]
ANGLE = math.atan2(math.hypot(0.6, 0.3), 0.5)
ALONG = [0.6 / math.hypot(0.6, 0.3), -0.3 / math.hypot(0.6, 0.3)]
ARIA = [0.3, -0.2, 0.1, 0.02, -0.01, 0.002, -0.003, 0.005, 0.001, -0.0008, -0.002, 0.0004]


@pytest.fixture
def load(tmp_path):
    def through_a_file(document, reader=tl.load_camera, **hints):
        (tmp_path / "camera.json").write_text(json.dumps(document))
        return reader(tmp_path / "camera.json", **hints)

    return through_a_file


def pixel(camera, ray=RAY):
    return camera.project([ray])[0][0].tolist()


def fisheye624():
    radius = ANGLE * (1 + sum(k * ANGLE ** (2 * n) for n, k in enumerate(ARIA[:6], 1)))
    x, y = (radius * each for each in ALONG)
    p0, p1, s0, s1, s2, s3 = ARIA[6:]
    t = radius**2
    return (
        x + p0 * (2 * x * x + t) + 2 * p1 * x * y + s0 * t + s1 * t * t,
        y + p1 * (2 * y * y + t) + 2 * p0 * x * y + s2 * t + s3 * t * t,
    )


def test_woodscape(load):
    terms = {"k1": 330.0, "k2": -25.0, "k3": 40.0, "k4": -6.0}
    block = terms | {"aspect_ratio": 1.01, "cx_offset": 3, "cy_offset": -2, "width": 1280.0, "height": 966.0}
    radius = sum(k * ANGLE**n for n, k in enumerate(terms.values(), 1))
    assert pixel(load({"intrinsic": block, "name": "FV"})) == pytest.approx(
        [642.5 + radius * ALONG[0], 480.5 + 1.01 * radius * ALONG[1]]
    )
    with pytest.raises(tl.CalibrationError, match="k5"):
        load({"intrinsic": block | {"k5": 1}})


def test_aria(load):
    def entry(label, x):
        pose = {"Translation": [x, 0, 0], "UnitQuaternion": [1, [0, 0, 0]]}
        return {
            "Label": label,
            "Projection": {"Name": "FisheyeRadTanThinPrism", "Params": [240, 320, 241, *ARIA]},
            "T_Device_Camera": pose,
        }

    document = {"CameraCalibrations": [entry("left", 0.01), entry("right", 0.13)]}
    x, y = fisheye624()
    assert pixel(load(document, camera="right", image_size=(640, 480))) == pytest.approx([320 + 240 * x, 241 + 240 * y])
    assert load(document, tl.load_rig, image_size=(640, 480)).centres[1].tolist() == pytest.approx([0.12, 0, 0])


def test_nerfstudios_other_cameras(load, tmp_path):
    frame = {"fl_x": 240, "fl_y": 240, "cx": 320, "cy": 241, "w": 640, "h": 480, "distortion_params": ARIA}
    fisheye = load({"camera_model": "FISHEYE624", "frames": [frame]})
    x, y = fisheye624()
    assert pixel(fisheye) == pytest.approx([319.5 + 240 * x, 240.5 + 240 * y])
    panorama = load({"camera_model": "EQUIRECTANGULAR", "fl_x": 50, "fl_y": 50, "cx": 50, "cy": 25, "w": 100, "h": 50})
    assert pixel(panorama, [1, 1, 0]) == pytest.approx([74.5, 37])
    for camera in (fisheye, panorama):
        torch.testing.assert_close(
            tl.load_camera(tl.save_camera(camera, tmp_path / "transforms.json")).vector(), camera.vector()
        )
    blender = {"camera_angle_x": math.pi / 2, "frames": []}
    assert pixel(load(blender, image_size=(80, 60)), [1, 0.5, 1]) == pytest.approx([79.5, 49.5])
    with pytest.raises(tl.CalibrationError, match="image_size"):
        load(blender)
