"""Ways to train that would silently learn nothing, and lenses that would silently load as other ones."""

import contextlib
import copy
import math
import warnings

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.rigs import cloud

POINTS = cloud(6)[None]


def cameras():
    return [brown_camera((64, 48)), tl.Camera.from_model("fisheye", (32, 24), fx=20)]


def poses():
    return tl.Poses([[0, 0.1, 0], [0.2, 0, 0]], [[0, 0, 1], [0.1, 0, 1]])


def test_a_learnable_stack_owns_its_parameters():
    originals = cameras()
    batch = tl.stack(originals, learnable=True)
    optimizer = torch.optim.SGD(batch.parameters(), 1e-3)
    batch.project(POINTS)[0].sum().backward()
    optimizer.step()
    assert len(batch) == 2
    assert [each.values() != original.values() for each, original in zip(batch, originals)] == [True, True]
    assert [each.values() for each in originals] == [each.values() for each in cameras()]
    assert len(list(tl.stack([poses()[0], poses()[1]], learnable=True).parameters())) == 2


@pytest.mark.parametrize(
    ("owner", "derive"),
    [
        (cameras, tl.stack),
        (lambda: tl.stack([brown_camera(), brown_camera()], learnable=True), lambda batch: batch[[1, 0]]),
        (poses, lambda own: own[[1, 0]]),
        (poses, lambda own: own.inverse()),
    ],
    ids=["stack", "select", "index", "inverse"],
)
def test_values_that_are_kept_for_a_second_step_warn(owner, derive):
    own = owner()

    def loss(module):
        output = module(POINTS)
        return (output[0] if isinstance(output, tuple) else output).sum()

    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            loss(derive(own)).backward()
        kept = derive(own)
        for _ in range(2):
            loss(kept).backward(retain_graph=True)
    loss(kept).backward()
    with pytest.warns(tl.CalibrationWarning, match="training them does nothing"), contextlib.suppress(RuntimeError):
        loss(kept).backward()


def test_a_stack_whose_cameras_are_gone_warns_at_once():
    with pytest.warns(tl.CalibrationWarning, match="learnable=True"):
        tl.stack(cameras()).project(POINTS)[0].sum().backward()


def test_square_pixels_stay_tied():
    camera = tl.Camera.from_model("ma2", (64, 48), fx=50)
    camera.square_pixels = True
    camera = copy.deepcopy(camera)
    optimizer = torch.optim.Adam(camera.parameters(), 0.5)
    for _ in range(3):
        optimizer.zero_grad()
        camera.project(POINTS)[0][..., 0].square().sum().backward()
        optimizer.step()
    assert camera.focal[0] == camera.focal[1] != 50
    assert camera.resize((64, 96), tied=True).values()["fy"] == pytest.approx(2 * camera.values()["fx"])


def test_a_single_camera_is_no_sequence():
    assert brown_camera()
    with pytest.raises(TypeError, match="no length"):
        len(brown_camera())


class Powered(tl.models.Distortion):
    def __init__(self, power=2):
        super().__init__([0.0], ["k"])
        self.power = power

    def forward(self, xy):
        return xy * (1 + self.coefficients[0] * xy.square().sum(-1, keepdim=True) ** (self.power / 2))


class Described(Powered):
    def options(self):
        return {"power": self.power}


def test_a_lens_that_would_load_as_another_is_not_saved(tmp_path):
    def camera(lens):
        return tl.Camera.from_model(tl.models.Model(lens), (64, 48), fx=40)

    with pytest.raises(tl.CalibrationError, match=r"Give Powered a method options\(\)"):
        tl.save_camera(camera(Powered(4)), tmp_path / "camera.json")
    with pytest.raises(tl.CalibrationError, match="options"):
        tl.save_calibration(
            tl.calibrate(observe(brown_camera(k1=-0.02, k2=0)), Powered(4), robust=False), tmp_path / "camera.json"
        )
    assert not list(tmp_path.iterdir())
    for lens in (Powered(), Described(4)):
        assert tl.load_camera(tl.save_camera(camera(lens), tmp_path / "camera.json")).distortion.power == lens.power


def test_a_cylindrical_camera_keeps_verticals_straight(tmp_path):
    camera = tl.load_camera(tl.save_camera(tl.Camera.from_model("cylindrical", (360, 101)), tmp_path / "camera.json"))
    pixels, valid = camera.project([[2.0, -1, 0], [2, 0.5, 0], [0, 0, -1e-3], [0, 1, 0]])
    focal = 180 / math.pi
    assert pixels[:2].flatten().tolist() == pytest.approx([269.5, 50 - focal / 2, 269.5, 50 + focal / 4])
    assert valid.tolist() == [True, True, True, False]
    torch.testing.assert_close(camera.project(camera.unproject(camera.pixel_grid(7, 5))[0])[0], camera.pixel_grid(7, 5))
