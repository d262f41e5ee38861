"""Poses, depths and the warps' grids, each in one kernel."""

import math

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, random_camera
from tests.fused.conftest import DEVICE, assert_as_in_eager_mode, fused
from tests.rigs import pair
from torchlens.numerics.modes import in_eager_mode

pytestmark = pytest.mark.filterwarnings("error:Triton cannot")
SIZE = (20, 14)


def images(count=2):
    return torch.rand(count, 2, SIZE[1], SIZE[0], dtype=torch.float64).to(DEVICE).requires_grad_()


def lens(name="brown"):
    return random_camera(name, size=SIZE).to(DEVICE)


def motion():
    return tl.Poses([[0.02, 0.1, -0.3], [0, 0, 0]], [[0.1, 0, 0.2], [0, 0.05, 0.1]]).to(DEVICE)


LAYERS = {
    "Undistort": lambda: tl.nn.Undistort(lens("eucm")),
    "Distort, a batch": lambda: tl.nn.Distort(tl.stack([lens(), brown_camera(SIZE).to(DEVICE)], learnable=True)),
    "Warp by a vector": lambda: tl.nn.Warp(lens("fisheye"), lens(), rotation=[0.1, 0.2, 0.3]),
    "a panorama": lambda: tl.nn.Warp(
        tl.Camera.from_model("equirectangular", SIZE).to(DEVICE), lens("fov"), rotation=[0, 3.0, 0.1]
    ),
    "mixed models": lambda: tl.nn.Undistort(tl.stack([lens(), lens("fisheye")], learnable=True)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_warps(name):
    layer, given = LAYERS[name](), images()
    assert assert_as_in_eager_mode(lambda: layer(given), [given, *layer.parameters()])[1].any()


def test_depths_under_a_rotation():
    layer, depth = tl.nn.Warp(lens(), lens(), rotation=motion().matrices[0, :3, :3].detach()), images()
    assert assert_as_in_eager_mode(lambda: layer(5 + 0.1 * depth, "z"), [depth, *layer.parameters()], kernels=4)[
        1
    ].any()


def test_rectify():
    rig, given = pair(size=SIZE).to(DEVICE), images()
    layer = tl.nn.Rectify(rig)
    assert assert_as_in_eager_mode(lambda: [each[1] for each in layer(given, given)], list(rig.parameters()))[1].any()


def test_poses():
    poses = motion()
    points = torch.tensor([[1, 2, 3], [math.nan, 0, 0], [0, 1, math.inf]]).to(poses.rotation).requires_grad_()

    def moved():
        values = poses(points)
        return values.nan_to_num(), values.isnan()

    assert assert_as_in_eager_mode(moved, [points, *poses.parameters()])[1][0, :, 0].tolist() == [False, True, True]


@pytest.mark.parametrize("kind", ["z", "range"])
def test_backproject_and_reproject(kind):
    camera, poses, given, depth = lens("fisheye"), motion(), images(), 1 + images()[:, :1].detach()
    depth[0, 0, 3, :4] = torch.tensor([0, -1, math.nan, math.inf])
    sources = [depth.requires_grad_(), given, *camera.parameters(), *poses.parameters()]
    assert assert_as_in_eager_mode(lambda: camera.backproject(depth, kind), sources)[1].sum() == depth.numel() - 4
    assert assert_as_in_eager_mode(lambda: tl.nn.Reproject(kind)(given, camera, camera, depth, poses), sources)[1].any()


def test_the_augmentation():
    augment, given = tl.nn.RandomLensDistortion(p=1), images()
    with in_eager_mode():
        expected = augment(given)
    with fused() as launched:
        torch.testing.assert_close(augment(given, params=augment._params), expected)
    assert launched


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8, torch.int64])
def test_a_warp_keeps_channels_last(dtype):
    given = (9 * images().detach()).to(dtype)
    layer = tl.nn.Undistort(lens().float(), fill=3)
    warped = layer(given.contiguous(memory_format=torch.channels_last))[0]
    assert warped.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(warped, layer(given)[0])
