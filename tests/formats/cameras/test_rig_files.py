import json

import cv2
import numpy as np
import pytest
import torch
import yaml

import torchlens as tl
from tests.cameras import brown_camera
from tests.rigs import cloud, fisheye, pair, placed, trio


def assert_same(first, second, within=1e-8):
    assert [camera.image_size for camera in first] == [camera.image_size for camera in second]
    torch.testing.assert_close(first.project(cloud())[0], second.project(cloud())[0], atol=within, rtol=0)


@pytest.mark.parametrize(
    ("name", "format"),
    [("rig.json", None), ("stereo.yml", None), ("stereo.xml", None), ("ros", "ros"), ("camchain.yaml", None)],
)
@pytest.mark.parametrize("make", [pair, lambda: pair(fisheye((1000, 700)), centre=(0, 0.1, 0))], ids=["plain", "mixed"])
def test_a_pair_comes_back(tmp_path, make, name, format):
    assert_same(tl.load_rig(tl.save_rig(make().in_unit("m"), tmp_path / name, format)), make())


def test_a_rig_comes_back_and_one_camera_is_picked(tmp_path):
    path = tl.save_rig(trio(), tmp_path / "rig.json")
    assert tl.load_rig(path).names == ["a", "b", "c"]
    assert_same(tl.load_rig(path), trio(), 0)
    assert_same(tl.load_rig(tl.save_rig(trio().in_unit("m"), tmp_path / "rig.yaml", "kalibr")), trio())
    assert tl.load_camera(path, camera="b").values() == tl.load_camera(path, camera=1).values() == trio()[1].values()
    with pytest.raises(tl.CalibrationError, match="3 cameras: a, b, c"):
        tl.load_camera(path)
    with pytest.raises(tl.CalibrationError, match="holds a pair"):
        tl.save_rig(trio(), tmp_path / "stereo.yml")


@pytest.mark.parametrize("centre", [(0.1, 0.004, -0.003), (0.004, 0.1, 0)])
@pytest.mark.parametrize("name", ["stereo.yml", "stereo.xml"])
@torch.no_grad()
def test_opencv_rectifies_and_triangulates_to_our_result(tmp_path, name, centre):
    rig, points = pair(centre=centre), cloud()
    storage = cv2.FileStorage(str(tl.save_rig(rig, tmp_path / name)), cv2.FILE_STORAGE_READ)
    M1, D1, M2, D2, R, T, F, R1, R2, P1, P2, Q = (
        storage.getNode(key).mat() for key in ["M1", "D1", "M2", "D2", "R", "T", "F", "R1", "R2", "P1", "P2", "Q"]
    )
    pixels, layer = rig.project(points)[0], tl.nn.Rectify(rig)
    sides = (M1, D1, R1, P1), (M2, D2, R2, P2)
    exact = (cv2.TERM_CRITERIA_COUNT, 100, 0)
    flat = [
        cv2.undistortPoints(own.numpy()[:, None], M, D, R=turn, P=P, criteria=exact)[:, 0]
        for own, (M, D, turn, P) in zip(pixels, sides)
    ]
    np.testing.assert_allclose(flat, layer.points(pixels)[0], atol=1e-6)
    found = cv2.triangulatePoints(P1, P2, flat[0].T, flat[1].T)
    np.testing.assert_allclose((found[:3] / found[3]).T @ R1, rig.triangulate(pixels)[0], atol=1e-7)
    disparity = (flat[0] - flat[1])[:, int(layer.vertical)]
    np.testing.assert_allclose(cv2.perspectiveTransform(np.c_[flat[0], disparity][None], Q)[0] @ R1, points, atol=1e-7)
    np.testing.assert_allclose(cv2.stereoRectify(M1, D1, M2, D2, (800, 600), R, T)[:2], (R1, R2), atol=1e-9)
    ideal = [np.c_[(own / own[:, 2:])[:, :2], np.ones(40)] @ M.T for own, M in zip(rig.poses(points).numpy(), (M1, M2))]
    np.testing.assert_allclose(((ideal[1] @ F) * ideal[0]).sum(1), 0, atol=1e-12)
    maps = cv2.initUndistortRectifyMap(M2, D2, R2, P2, (800, 600), cv2.CV_32FC1)
    (_, image), (_, valid) = layer(*[rig[1].pixel_grid().permute(2, 0, 1)[None]] * 2)
    assert (image[0] - torch.tensor(np.array(maps)))[:, 100:-100, 100:-100].abs().max() < 1e-3
    assert valid[..., 100:-100, 100:-100].all()


@pytest.mark.parametrize("keys", [("R", "T"), ("R1", "R2", "P1", "P2")])
def test_the_two_files_of_opencvs_sample_are_one_rig(tmp_path, keys):
    rig = pair()
    values = dict(zip(("M1", "D1", "M2", "D2"), (*rig[0].to_opencv(), *rig[1].to_opencv())))
    R, T = (part.numpy().copy() for part in rig.poses.matrices[1, :3].detach().split(3, 1))
    placing = dict(zip(("R1", "R2", "P1", "P2"), cv2.stereoRectify(*values.values(), (800, 600), R, T)), R=R, T=T)
    for name, content in (("intrinsics", values), ("extrinsics", {key: placing[key] for key in keys})):
        storage = cv2.FileStorage(str(tmp_path / f"{name}.yml"), cv2.FILE_STORAGE_WRITE)
        for key, value in content.items():
            storage.write(key, np.atleast_2d(value))
        storage.release()
    assert_same(tl.load_rig(tmp_path, image_size=(800, 600)), rig, 1e-6)
    with pytest.raises(tl.CalibrationError, match="2 cameras, but no poses"):
        tl.load_rig(tmp_path / "intrinsics.yml", image_size=(800, 600))


def test_a_ros_pair_has_its_baseline_in_the_right_cameras_p(tmp_path):
    tl.save_rig(pair().in_unit("m"), tmp_path, "ros")
    left, right = (yaml.safe_load((tmp_path / f"{side}.yaml").read_text()) for side in ("left", "right"))
    P = right["projection_matrix"]["data"]
    assert (left["camera_name"], left["projection_matrix"]["data"][3]) == ("left", 0)
    assert -P[3] / P[0] == pytest.approx(pair().centres[1].norm().item())
    assert tl.load_rig([tmp_path / "right.yaml", tmp_path / "left.yaml"]).names == ["left", "right"]
    for side in ("left", "right"):
        tl.save_camera(brown_camera(), tmp_path / f"{side}.yaml", "ros")
    with pytest.raises(tl.CalibrationError, match="not calibrated as a pair"):
        tl.load_rig(tmp_path)


def test_real_camchains(data, tmp_path):
    assert tl.load_rig(data / "cameras/kalibr/radtan.yaml").centres[1, 0].item() == pytest.approx(0.110, abs=2e-4)
    document = yaml.safe_load((data / "cameras/kalibr/equidistant.yaml").read_text())
    chained = tl.load_rig(data / "cameras/kalibr/equidistant.yaml")
    del document["cam1"]["T_cn_cnm1"]
    (tmp_path / "imu.yaml").write_text(yaml.safe_dump(document))
    torch.testing.assert_close(tl.load_rig(tmp_path / "imu.yaml").centres, chained.centres, atol=1e-6, rtol=0)
    # By its chain, the third of these four cameras would look the same way as the first.
    with pytest.raises(tl.CalibrationError, match="T_cn_cnm1 and its T_cam_imu place the cameras differently"):
        tl.load_rig(data / "cameras/kalibr/omni.yaml")


@pytest.mark.slow
def test_a_model_that_the_format_lacks_is_refused_or_fitted(tmp_path):
    odd = tl.Camera.from_model("cahvor", (800, 600), fx=640)
    odd = odd.with_values(dict(zip(odd.distortion.names, (0.02, 0.01, 0, -0.1))))
    rig = placed([odd, odd], [[0.1, 0, 0]], [[0, 0.1, 0]])
    with pytest.raises(tl.CalibrationError, match="cannot represent camera cam0.*convert_rig"):
        tl.save_rig(rig, tmp_path / "stereo.yml")
    converted = tl.convert_rig(rig, "opencv", rotate=True)
    assert converted.cameras["cam1"].difference.degrees > 0.1
    found = tl.load_rig(tl.save_rig(converted.rig, tmp_path / "stereo.yml")).triangulate(rig.project(cloud())[0])[0]
    torch.testing.assert_close(found.norm(dim=1), cloud().norm(dim=1), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format_version=3), "newer"),
        (lambda d: d["rig"][1].update(name="left"), "same name"),
        (lambda d: d["rig"][1].update(translation=[0, 1]), "right's translation has 2 numbers"),
        (lambda d: d["rig"][1].pop("camera"), "damaged"),
        (lambda d: d.update(rig=7), "damaged"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage, message):
    path = tl.save_rig(pair(), tmp_path / "rig.json")
    document = json.loads(path.read_text())
    damage(document)
    path.write_text(json.dumps(document))
    with pytest.raises(tl.CalibrationError, match=f"rig.json.*{message}"):
        tl.load_rig(path)


def test_detections_come_back_in_their_order_and_are_not_taken_for_one_cameras(tmp_path):
    views = dict(reversed(tl.VirtualRig(trio(), views=6, partial=True).observe(0.1).items()))
    views["b"].origin_known[1], views["a"].weights[0] = False, views["a"].weights[0] * 2
    path = tl.save_observations(views, tmp_path / "rig.csv")
    again = tl.load_rig_observations(path)
    assert list(again) == ["c", "b", "a"]
    for own, other in zip(views.values(), again.values()):
        assert (own.names, own.image_size) == (other.names, other.image_size)
        for key in ("image_points", "target_points", "weights", "origin_known"):
            assert torch.equal(getattr(own, key), getattr(other, key))
    with pytest.raises(tl.CalibrationError, match="3 cameras.*torchlens rig"):
        tl.load_observations(path)
    with pytest.raises(tl.CalibrationError, match="lacks camera"):
        tl.load_rig_observations(tl.save_observations(views["a"], tmp_path / "one.csv"))
