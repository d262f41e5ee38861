"""Files of the tools that we only read, against OpenCV's projection or each tool's own formula."""

import copy
import json
import math

import cv2
import numpy as np
import pycolmap
import pytest
import yaml
from scipy.spatial.transform import Rotation

import torchlens as tl
from tests.formats.cameras.reading import POINTS, assert_projects, load, written
from tests.formats.cameras.samples import LENS, MATRIX, NAMED, OST, PINHOLE, SAMPLES, SIZE, D, K

pytestmark = [pytest.mark.filterwarnings("error::torchlens.CalibrationWarning"), pytest.mark.usefixtures("in_tmp_path")]
TURN, SHIFT = Rotation.from_rotvec([0.02, -0.1, 0.03]), np.array([-0.1, 0.002, 0.01])
SECOND = np.block([[TURN.as_matrix(), SHIFT[:, None]], [0, 0, 0, 1]])


def u_at_45_degrees(camera):
    return camera.project([1.0, 0, 1])[0][0].item()


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump])
@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_gives_the_same_camera(name, dump):
    assert_projects(load(dump(copy.deepcopy(SAMPLES[name].document))), LENS * SAMPLES[name].distorts)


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
