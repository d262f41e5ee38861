import copy
import pickle

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera
from torchlens.nn import grids

SIZE = (64, 48)
WIDE = {
    "barrel": brown_camera(SIZE),
    "pincushion": brown_camera(SIZE, k1=0.3),
    "folding": brown_camera(SIZE, k1=-0.5, k2=0),
    "past 180": tl.Camera.from_model("fisheye", SIZE, fx=18),
    "unified": tl.Camera.from_model("unified", SIZE, fx=55, xi=1.6),
}


def ramp(camera):
    """An image whose two channels are each pixel's own coordinates."""
    return camera.pixel_grid().permute(2, 0, 1)[None]


def test_undistort_matches_opencvs_map():
    camera = brown_camera(SIZE)
    matrix, k = camera.to_opencv()
    expected = np.stack(cv2.initUndistortRectifyMap(matrix, k, None, matrix, SIZE, cv2.CV_32FC1))
    images, valid = tl.nn.Undistort(camera)(ramp(camera))
    assert valid.shape == (1, 1, 48, 64)
    assert valid.all()
    np.testing.assert_allclose(images[0].detach(), expected, atol=1e-4)


def test_distort_reverses_undistort():
    camera = brown_camera(SIZE)
    ideal, _ = tl.nn.Undistort(camera, "keep_all", image_size=(200, 150))(ramp(camera))
    back, valid = tl.nn.Distort(camera, "keep_all", image_size=(200, 150))(ideal)
    assert valid.all()
    assert (back - ramp(camera))[..., 2:-2, 2:-2].abs().max() < 0.01


def test_warp_with_a_rotation():
    source, target = WIDE["past 180"], tl.Camera.from_model("pinhole", (21, 21), fx=30)
    images, _ = tl.nn.Warp(source, target, [0, -1.6, 0])(ramp(source))
    assert images[0, :, 10, 10].tolist() == pytest.approx([31.5 + 18 * 1.6, 23.5])


@pytest.mark.parametrize("name", WIDE)
def test_framings(name):
    camera = WIDE[name]
    tight = tl.nn.Undistort(camera, "no_border")
    assert tight(ramp(camera))[1].all()
    wider = tight.target.with_values({axis: tight.target.values()[axis] * 0.93 for axis in ("fx", "fy")})
    assert wider.field_of_view().diagonal > 140 or not tl.nn.Undistort(camera, wider)(ramp(camera))[1].all()
    everything = tl.nn.Undistort(camera, "keep_all").target
    rays, valid = camera.unproject(camera.pixel_grid())
    assert everything.contains(everything.project(rays[valid & (rays[..., 2] > 0.35)])[0]).all()
    assert everything.field_of_view().vertical < 141


def test_gradients_with_and_without_the_cache():
    camera = brown_camera((12, 10))
    layer, image = (
        tl.nn.Undistort(camera, rotation=torch.nn.Parameter(torch.tensor([0.01, 0.02, 0.03]).double())),
        torch.rand(1, 2, 10, 12).double(),
    )
    names, values = zip(*((name, p) for name, p in layer.named_parameters() if p.numel()))

    def warp(image, *values):
        return torch.func.functional_call(layer, dict(zip(names, values)), (image,))[0]

    inputs = [t.detach().clone().requires_grad_() for t in (image, *values)]
    assert torch.autograd.gradcheck(warp, inputs, fast_mode=True)
    layer = copy.deepcopy(layer)
    first, cached = (torch.autograd.grad(warp(*inputs).square().sum(), inputs) for _ in range(2))
    torch.testing.assert_close(cached, first)


def test_the_cache_follows_every_kind_of_change(monkeypatch):
    camera, built, real = brown_camera(SIZE), [], grids.over_image
    monkeypatch.setattr(grids, "over_image", lambda *arguments: built.append(1) or real(*arguments))
    layer, image = tl.nn.Undistort(camera), torch.rand(2, 3, 48, 64)
    layer(image)[1].zero_()
    assert layer(image)[1].all()
    assert len(built) == 1

    def train():
        layer(image)[0].sum().backward()
        torch.optim.Adam(layer.parameters(), 0.01).step()

    changes = [
        train,
        lambda: camera.distortion.coefficients.data.mul_(0.5),
        lambda: camera.load_state_dict(brown_camera(SIZE, k1=0.1).state_dict()),
        lambda: setattr(camera, "projection", tl.models.Equidistant()),
        layer.float,
    ]
    for change in changes:
        with torch.inference_mode():
            layer(image)
        change()
        assert torch.equal(layer(image)[0], pickle.loads(pickle.dumps(layer))(image)[0])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.bfloat16, torch.bool])
def test_images_keep_their_dtype(dtype):
    image = (torch.rand(1, 1, 48, 64) * 200).to(dtype)
    with torch.autocast("cpu"):
        same = tl.nn.Undistort(tl.Camera.from_model("pinhole", SIZE, fx=50), mode="nearest")(image)[0]
    assert torch.equal(same, image)


def test_batches_empty_inputs_and_other_devices():
    k = torch.tensor([[-0.2, 0.0], [0.1, 0.05]], requires_grad=True)
    camera = tl.Camera(brown_camera(SIZE).matrix.detach().float(), SIZE, tl.models.create("ma4", k))
    images = torch.rand(2, 3, 48, 64)
    warped, _ = tl.nn.Undistort(camera, "no_border")(images)
    torch.testing.assert_close(warped[1:], tl.nn.Undistort(camera.select(1), "no_border")(images[1:])[0])
    assert torch.autograd.grad(warped.square().sum(), k)[0].all()
    assert tl.nn.Undistort(brown_camera(SIZE))(images[:0])[0].shape == (0, 3, 48, 64)
    assert tl.nn.Distort(brown_camera(SIZE)).to("meta")(images.to("meta"))[0].is_meta
    with pytest.raises(tl.CalibrationError, match="camera.resize"):
        tl.nn.Undistort(camera)(images[..., :60])


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot compile the building of a module")
def test_a_network_that_predicts_a_lens_compiles():
    matrix = brown_camera((16, 12)).matrix.detach().float()

    def layer(images, k):
        return tl.nn.Distort(tl.Camera.from_opencv(matrix, k, (16, 12)))(images)[0]

    images, k = torch.rand(2, 1, 12, 16), (torch.randn(2, 5) * 0.02).requires_grad_()
    ours, eager = torch.compile(layer, fullgraph=True, backend="aot_eager")(images, k), layer(images, k)
    torch.testing.assert_close(ours, eager)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.square().sum(), k) for out in (ours, eager)), rtol=1e-3, atol=1e-3
    )


@pytest.mark.parametrize("threads", [2, 5])
def test_one_image_split_between_threads_matches_a_batch(threads, monkeypatch):
    layer, images = tl.nn.Undistort(brown_camera(SIZE)), torch.rand(2, 3, 48, 64)
    expected = layer(images)[0][:1]
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    torch.testing.assert_close(layer(images[:1])[0], expected)
