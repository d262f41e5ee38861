import json
import math

import cv2
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch._subclasses.fake_tensor import FakeTensorMode

import torchlens as tl
from tests.cameras import brown_camera
from torchlens.geometry import rotations

K = np.array([[800.0, 0, 330], [0, 790, 235], [0, 0, 1]])
TERMS = np.array([-0.2, 0.05, 1e-3, -2e-3, 0.01, 0.03, -0.01, 0.004, 1e-3, -5e-4, 2e-3, 3e-4, 0.02, -0.01])
POINTS = np.random.default_rng(0).uniform([-1, -1, 2], [1, 1, 4], (200, 3))


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("pinhole", []),
        ("ma4", [0, 1]),
        ("radial", [0, 1, 4]),
        ("brown", range(5)),
        *((f"opencv{n}", range(n)) for n in (8, 12, 14)),
    ],
)
def test_models_equal_opencv(name, kept):
    k = np.where(np.isin(np.arange(14), kept), TERMS, 0)
    expected = cv2.projectPoints(POINTS, np.zeros(3), np.zeros(3), K, k)[0][:, 0]
    camera = tl.Camera(K, (640, 480), tl.models.create(name, TERMS[list(kept)]))
    for each in (camera, tl.Camera.from_opencv(*camera.to_opencv(), (640, 480))):
        pixels, valid = each.project(POINTS)
        assert valid.all()
        np.testing.assert_allclose(pixels.detach(), expected, atol=1e-9, rtol=0)


def test_fisheye_equals_opencv_and_goes_on_behind():
    k = np.array([0.02, -0.004, 0.001, -1e-4])
    camera = tl.Camera.from_opencv(K, k, (640, 480), fisheye=True).requires_grad_(False)
    expected = cv2.fisheye.projectPoints(POINTS[None], np.zeros(3), np.zeros(3), K, k)[0][0]
    np.testing.assert_allclose(camera.project(POINTS)[0], expected, atol=1e-9, rtol=0)
    angle = math.radians(110)
    pixel, valid = camera.project([math.sin(angle), 0, math.cos(angle)])
    assert valid
    assert pixel[0] == pytest.approx(330 + 800 * angle * np.polyval([*k[::-1], 1], angle**2))


def test_hard_cameras(data):
    for case in json.loads((data / "hard-cameras.json").read_text()):
        camera = tl.Camera.from_opencv(case["K"], case["coefficients"], case["image_size"], case["fisheye"])
        rays, valid = camera.unproject(case["pixels"])
        assert valid.tolist() == [ray is not None for ray in case["rays"]], case["name"]
        np.testing.assert_allclose(rays[valid].detach(), [ray for ray in case["rays"] if ray], atol=1e-8, rtol=0)
        if case["valid_fraction"] is not None:
            assert camera.valid_fraction() == pytest.approx(case["valid_fraction"], abs=0.01)


def test_a_lens_that_unfolds_again_has_no_ghosts():
    # The slope 1 - 1.5 r^2 + 0.5 r^4 is negative from r = 1 to sqrt(2), where r_d falls from 0.6.
    camera = tl.Camera.from_model("ma4", (2001, 2001), fx=1000, k1=-0.5, k2=0.1)
    assert camera.project([[0.999, 0, 1], [1.001, 0, 1], [1.5, 0, 1], [0, 2, 1]])[1].tolist() == [
        True,
        False,
        False,
        False,
    ]
    assert camera.unproject([[1599.9, 1000], [1600.1, 1000], [1900, 1000]])[1].tolist() == [
        True,
        False,
        False,
    ]
    assert camera.field_of_view().horizontal == pytest.approx(90, abs=1)
    assert camera.valid_fraction() == pytest.approx(math.pi * 0.36 / 4, abs=0.01)


def test_rays_behind_a_pole_are_masked_and_pixels_before_it_are_found():
    lens = tl.models.create("opencv8", {"k4": -1.0}, dtype=torch.float64)
    assert lens.distort([[0.99, 0], [1.01, 0], [3.0, 0]])[1].tolist() == [True, False, False]
    xy, valid = lens.inverse([[500.0, 0]])
    assert valid.all()
    assert xy[0, 0].item() == pytest.approx((math.sqrt(1 + 4 * 500**2) - 1) / 1000)


def test_field_of_view():
    pinhole = tl.Camera.from_model("pinhole", (800, 600), fx=400).field_of_view()
    assert [*pinhole] == pytest.approx([90, 2 * math.degrees(math.atan(0.75)), 2 * math.degrees(math.atan(1.25))])
    assert tl.Camera.from_model("fisheye", (800, 600), fx=200).field_of_view().horizontal == pytest.approx(
        math.degrees(4)
    )


def test_resize_and_crop():
    camera = brown_camera()
    pixels = camera.project(POINTS)[0]
    torch.testing.assert_close(
        camera.resize((640, 240)).project(POINTS)[0], (pixels + 0.5) * torch.tensor([0.5, 0.25]) - 0.5
    )
    torch.testing.assert_close(camera.crop(100, 50, 300, 200).project(POINTS)[0], pixels - torch.tensor([100, 50]))
    assert len(list(camera.resize((640, 480)).parameters())) == len(list(camera.parameters()))


@pytest.mark.filterwarnings("ignore:This gradient stops at a copy")
def test_predicted_tensors_keep_their_graph():
    network = torch.nn.Linear(3, 6)
    out = network(torch.randn(4, 3)) * 0.01
    matrix = torch.tensor(K).float() * torch.stack([1 + out[:, 5], 1 + out[:, 5], torch.ones(4)], -1)[:, None]
    camera = tl.Camera.from_opencv(matrix, out[:, :5], (640, 480)).resize((320, 240))
    rays, _ = camera.unproject(torch.rand(4, 7, 2) * 200)
    rays.sum().backward()
    assert rays.dtype == torch.float32
    assert network.bias.grad.all()


def test_the_graph_does_not_grow_with_iterations():
    def saved(camera):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            camera.unproject(camera.pixel_grid(20, 20).index_fill(0, torch.tensor(0), torch.nan))  # Both need masks.
        return sum(sizes)

    assert saved(brown_camera(k1=0, k2=0)) == saved(brown_camera(k1=-0.6, p1=0.05))


def test_large_inputs_match_small_ones():
    camera = brown_camera(k1=-0.6)
    pixels = camera.pixel_grid(400, 400)
    for grad in (False, True):
        with torch.set_grad_enabled(grad):
            rays, valid = camera.unproject(pixels)
        torch.testing.assert_close((rays[::19, ::19], valid[::19, ::19]), camera.unproject(pixels[::19, ::19]))


def test_fake_tensors():
    with FakeTensorMode():
        camera = tl.Camera.from_opencv(torch.eye(3), torch.zeros(14), (8, 6))
        assert camera.project(camera.unproject(camera.pixel_grid())[0])[0].shape == (6, 8, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tl.Camera.from_opencv(K, [0.0] * 6, (640, 480)), "4, 5, 8"),
        (lambda: tl.Camera.from_opencv(K, [0.0] * 5), "image_size"),
        (lambda: tl.Camera(K.T, (640, 480)), "camera matrix"),
        (lambda: brown_camera().project(torch.zeros(4, 2)), r"\(\.\.\., 3\)"),
        (lambda: tl.Camera(np.stack([K, K]), (640, 480)).project(torch.zeros(2, 3)), "batch of 2"),
        (lambda: tl.Camera.from_model("ma10", (640, 480), fx=500, k2=0.1).to_opencv(), "convert_camera"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("angle", [0, 1e-9, 1e-3, 1, math.pi - 1e-7, math.pi])
def test_rotations_at_awkward_angles(angle):
    vector = (torch.tensor([[2.0, -3, 6]], dtype=torch.float64) / 7 * angle).requires_grad_()
    matrix = rotations.to_matrix(vector)
    np.testing.assert_allclose(matrix.detach(), Rotation.from_rotvec(vector.detach().numpy()).as_matrix(), atol=1e-15)
    back = rotations.to_matrix(rotations.to_vector(matrix))
    torch.testing.assert_close(back, matrix, atol=1e-14, rtol=0)
    assert torch.autograd.grad(back[0, 0, 1], vector)[0].isfinite().all()
    assert torch.autograd.gradgradcheck(lambda v: tl.Poses(v, torch.ones(1, 3))(POINTS[:2]), vector)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot compile the building of a module")
def test_a_predicted_lens_compiles_with_its_gradients():
    def layer(xy, k):
        lens = tl.models.create("ma10", k)
        return lens.inverse(xy)[0] + lens(xy)

    xy, k = torch.rand(2, 5, 2) - 0.5, (torch.randn(2, 3) * 0.05).requires_grad_()
    outputs = torch.compile(layer, fullgraph=True, backend="aot_eager")(xy, k), layer(xy, k)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(out.square().sum(), k) for out in outputs))


def test_a_large_batch_of_lenses_matches_its_members():
    k = torch.randn(100, 5, dtype=torch.float64) * torch.tensor([0.4, 0.1, 0.01, 0.01, 0.01])
    cameras, pixels = tl.Camera.from_opencv(K / [[2], [2], [1]], k, (320, 240)), torch.rand(1, 20, 2) * 900
    rays, valid = cameras.unproject(pixels)
    for index in (0, 33, 99):
        torch.testing.assert_close((rays[index], valid[index]), cameras.select(index).unproject(pixels[0]))


@torch.no_grad()
def test_masks_of_strong_asymmetric_lenses_match_a_dense_walk():
    spread = torch.tensor([0.3, 0.1, 0.01, 0.01, 0.02, 0.3, 0.1, 0.02, 0.02, 0.01, 0.02, 0.01, 0.1, 0.1])
    lens, xy = (
        tl.models.create("opencv14", (torch.randn(40, 14) * spread).double()),
        torch.rand(40, 100, 2).double() * 3 - 1.5,
    )
    x, y = (torch.linspace(0, 1, 500)[:, None, None] * xy[:, None]).flatten(1, 2).unbind(-1)
    linear = lens.linearize(x, y, lens.columns(torch.float64))
    expected = (linear.orientation(linear.determinant()) > 0).view(40, 500, 100).all(1)
    assert 0.05 < (~expected).double().mean() < 0.5
    assert torch.equal(lens.distort(xy)[1], expected)
