import math

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from tests.rigs import cloud, fisheye, pair, trio

PAIRS = {
    "plain": pair,
    "second on the left": lambda: pair(centre=(-0.1, 0.01, 0)),
    "vertical": lambda: pair(centre=(0.005, 0.1, 0.01)),
    "vertical, second above": lambda: pair(centre=(0.005, -0.1, 0.01)),
    "fisheye of another size": lambda: pair(fisheye((1000, 700))),
    "upside down": lambda: pair(turn=(0.02, 0, math.pi - 0.03)),
    "converging": lambda: pair(centre=(0.7, 0, 0.2), turn=(0, -0.7, 0)),
}


@pytest.mark.parametrize("align", ["auto", "rows", "columns"])
@pytest.mark.parametrize("kind", PAIRS)
@torch.no_grad()
def test_points_share_a_line_and_q_gives_them_back(kind, align):
    rig, points = PAIRS[kind](), cloud()
    layer = tl.nn.Rectify(rig, align=align)
    (first, second), valid = layer.points(rig.project(points)[0])
    along = int(layer.vertical)
    assert layer.vertical == {"auto": "vertical" in kind, "rows": False, "columns": True}[align]
    assert valid.all()
    assert layer.rectified.contains(torch.stack([first, second])).double().mean() > 0.9
    torch.testing.assert_close(first[:, 1 - along], second[:, 1 - along])
    disparity, turned = (first - second)[:, along], points @ layer.rotations[0].T
    found = torch.cat([first, disparity[:, None], torch.ones(40, 1)], 1) @ layer.Q.T
    torch.testing.assert_close(found[:, :3] / found[:, 3:], turned)
    torch.testing.assert_close(layer.depth(disparity)[0], turned[:, 2])
    torch.testing.assert_close(layer.rectified.project(turned)[0], torch.stack([first, second]))
    if layer.vertical != ("vertical" in kind) and kind != "converging":
        assert (disparity > 0).all()


@pytest.mark.parametrize("kind", ["plain", "second on the left", "vertical"])
def test_the_rotations_are_opencvs(kind):
    rig = PAIRS[kind]()
    R, T = (part.numpy().copy() for part in rig.poses.matrices[1, :3].detach().split(3, 1))
    expected = cv2.stereoRectify(*rig[0].to_opencv(), *rig[1].to_opencv(), (800, 600), R, T)[:2]
    np.testing.assert_allclose(tl.nn.Rectify(rig).rotations.detach(), expected, atol=1e-9)


@pytest.mark.parametrize("output", ["same", "keep_all", "no_border"])
@pytest.mark.parametrize("kind", ["vertical", "fisheye of another size", "upside down"])
@torch.no_grad()
def test_images_move_as_points_do(kind, output):
    rig = PAIRS[kind]()
    layer = tl.nn.Rectify(rig, output=output, image_size=(160, 120))
    images, valid = layer([camera.pixel_grid().permute(2, 0, 1)[None] for camera in rig])
    moved = layer.points([image[0].permute(1, 2, 0) for image in images])[0]
    for own, camera, target, image, mask in zip(moved, rig, layer.targets, images, valid):
        source = image[0].permute(1, 2, 0)  # The outer half of a border pixel takes that pixel's value.
        inner = mask[0, 0] & ((source > 0.01) & (source < torch.tensor(camera.image_size) - 1.01)).all(-1)
        assert inner.double().mean() > 0.05
        torch.testing.assert_close(own[inner], target.pixel_grid()[inner], atol=1e-6, rtol=0)
    if output == "no_border":
        assert all(mask.all() for mask in valid)
    if output == "keep_all":
        assert layer.targets[0].contains(layer.points([camera.pixel_grid(9, 9) for camera in rig])[0][0]).all()


def test_gradients_reach_the_rig_and_the_cache_follows_it():
    rig = pair(size=(40, 30))
    layer = tl.nn.Rectify(rig)
    rows, columns = torch.meshgrid(torch.arange(30.0), torch.arange(40.0), indexing="ij")
    images = (rows * 0.3 + columns * 0.1).double()[None, None]

    def loss():
        return layer(images, images)[0][1][..., 10:20, 10:30].sum() + layer.Q[3, 2]

    loss()
    loss().backward()
    for parameter, index in ((rig.poses.rotation, (1, 0)), (rig.poses.translation, (1, 0)), (rig[1].centre, (1,))):
        with torch.no_grad():
            before = loss()
            parameter[index] += 1e-7
            assert parameter.grad[index].item() == pytest.approx((loss() - before).item() / 1e-7, rel=1e-3)


def test_it_runs_on_any_device():
    layer = tl.nn.Rectify(pair(size=(40, 30))).to("meta")
    assert layer(*torch.zeros(2, 3, 1, 30, 40, device="meta"))[0][1].shape == (3, 1, 30, 40)


def test_what_cannot_be_rectified_is_refused():
    with pytest.raises(tl.CalibrationError, match="Name a pair of: a, b, c"):
        tl.nn.Rectify(trio())
    with pytest.raises(tl.CalibrationError, match="look along their baseline"):
        tl.nn.Rectify(pair(centre=(0, 0, 0.2), size=(800, 600), second=tl.Camera.from_model("ma4", (80, 60), fx=200)))
    with pytest.raises(tl.CalibrationError, match="at one place"):
        tl.nn.Rectify(pair(centre=(0, 0, 0)))
    assert tl.nn.Rectify(trio(), ("c", "a")).names == ["c", "a"]
