"""A camera on one device and its input on another, and a warp's backward pass under deterministic algorithms."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera
from tests.rigs import cloud, pair

CAMERA, RIG = brown_camera((48, 36)), pair(size=(48, 36))
POSE = tl.Poses([[0.02, 0.1, -0.03]], [[0.1, 0, 0.2]])
IMAGES = torch.linspace(0, 99, 36 * 48, dtype=torch.float64).view(1, 1, 36, 48).sin()
PIXELS = CAMERA.project(cloud())[0].detach()
CALLS = {
    "project": (CAMERA.project, cloud()),
    "unproject": (CAMERA.unproject, PIXELS),
    "backproject": (CAMERA.backproject, IMAGES),
    "distortion": (CAMERA.distortion.inverse, PIXELS / 100),
    "poses": (POSE, cloud()),
    "rig": (RIG.project, cloud()),
    "triangulate": (RIG.triangulate, RIG.project(cloud())[0].detach()),
    "solve_pose": (lambda points, pixels: tl.solve_pose(CAMERA, points, pixels), cloud(), PIXELS),
    "Undistort": (tl.nn.Undistort(CAMERA), IMAGES),
    "Distort": (tl.nn.Distort(CAMERA), IMAGES),
    "Rectify": (tl.nn.Rectify(RIG), IMAGES, IMAGES),
    "Reproject": (lambda images: tl.nn.Reproject()(images, CAMERA, CAMERA, images + 2, POSE), IMAGES),
}


@pytest.mark.parametrize("name", CALLS)
def test_input_on_another_device_is_named(name, device):
    call, *inputs = CALLS[name]
    with pytest.raises(tl.CalibrationError, match=f"input is on {device}, and the .* on cpu"):
        call(*(each.to(device) for each in inputs))


@pytest.mark.parametrize("mode", ["bilinear", "bicubic", "nearest"])
def test_a_warp_learns_under_deterministic_algorithms(mode, device, request):
    def gradients(where):
        camera, images = CAMERA.with_values({}).to(where), IMAGES.to(where, copy=True).requires_grad_()
        loss = tl.nn.Undistort(camera, mode=mode)(images)[0].square().sum()
        wanted = [images, camera.distortion.coefficients]
        return [each.cpu() for each in torch.autograd.grad(loss, wanted, materialize_grads=True)]

    expected = gradients("cpu")
    request.getfixturevalue("research_settings")
    torch.testing.assert_close(gradients(device), expected)
