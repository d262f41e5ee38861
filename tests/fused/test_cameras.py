"""The kernels of ``project`` and ``unproject`` give eager mode's values, masks and gradients."""

import json
import math

import numpy as np
import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, brown_camera, random_camera
from tests.fused.conftest import DEVICE, assert_as_in_eager_mode, fused
from torchlens.numerics.modes import in_eager_mode

pytestmark = pytest.mark.filterwarnings("error:Triton cannot")
SIZE = (640, 480)
ODD_POINTS = [[0, 0, 1], [0, 0, 0], [0, 0, -1], [1, 0, 0], [math.nan, 0, 1], [0, math.inf, 1], [1e-30, 0, 1e-30]]
ODD_PIXELS = [[math.nan, 0], [0, math.inf], [-math.inf, math.inf], [1e30, 0]]


def inputs(camera, count=100, rows=()):
    points = torch.cat([torch.randn(*rows, count, 3) * torch.tensor([1, 1, 1.5]), like(ODD_POINTS, rows)], -2)
    pixels = torch.cat([torch.rand(*rows, count, 2) * 1100 - 250, like(ODD_PIXELS, rows)], -2)
    return [each.to(camera.focal).requires_grad_() for each in (points, pixels)]


def like(values, rows):
    return torch.tensor(values).expand(*rows, -1, -1)


def compare(camera, points, pixels, **options):
    for method, given in ((camera.project, points), (camera.unproject, pixels)):
        sources = [given, *camera.parameters()]
        _, valid = assert_as_in_eager_mode(lambda: method(given), sources, **options)  # noqa: B023
        assert valid.any()


@pytest.mark.parametrize("name", MODELS)
def test_every_model(name):
    camera = random_camera(name, size=SIZE).to(DEVICE)
    compare(camera, *inputs(camera), kernels=0 if name == "spline" else 2)


@pytest.mark.parametrize("name", ["equirectangular", "cylindrical"])
def test_panoramas(name):
    camera = tl.Camera.from_model(name, SIZE).to(DEVICE)
    compare(camera, *inputs(camera))


@pytest.mark.parametrize("name", ["brown", "fisheye"])
def test_float32_in_several_blocks(name):
    camera = random_camera(name, size=SIZE).to(DEVICE, torch.float32)
    pixels = (torch.rand(1100, 2) * 480).to(DEVICE)
    compare(camera, camera.unproject(pixels)[0].detach().requires_grad_(), pixels.requires_grad_(), tolerance=1e-4)


@pytest.mark.parametrize("change", [tl.Camera.rotate90, lambda camera: camera.flip(tied=True)], ids=["turn", "flip"])
def test_wrapped_lenses(change):
    for name in ("opencv14", "forward_only"):
        camera = change(random_camera(name, size=SIZE)).to(DEVICE)
        camera = camera.with_values({})
        compare(camera, *inputs(camera))


@pytest.mark.parametrize(("rows", "count"), [(3, 100), (20, 1)], ids=["a batch", "a camera for each ray"])
def test_batches(rows, count):
    camera = tl.stack([random_camera("fisheye", seed, SIZE, 3) for seed in range(rows)], learnable=True).to(DEVICE)
    compare(camera, *inputs(camera, count, (rows,)))


def test_values_and_points_that_a_batch_shares():
    matrix, k = brown_camera(SIZE).to_opencv()
    camera = tl.Camera.from_opencv(matrix, np.stack([k, -k]), SIZE).to(DEVICE)
    camera.square_pixels = True
    compare(camera, *inputs(camera, rows=(1,)))


def test_strided_input():
    camera = brown_camera(SIZE).to(DEVICE)
    points = torch.rand(5, 40, dtype=torch.float64, device=DEVICE, requires_grad=True)
    assert_as_in_eager_mode(lambda: camera.project(points[::2, ::3].T), [points])


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("ma4", {"k1": -0.5, "k2": 0.1}),
        ("brown", {"k1": -0.5, "k2": 0.1, "p1": 0.02, "p2": -0.03}),
        ("brown", {"k1": -0.44, "k2": 0.1, "p1": 0.03}),
        ("opencv8", {"k1": 0.1, "k4": -0.8, "p1": 0.01}),
        ("ma6", {"k1": -0.7}),
    ],
    ids=["unfolds again", "a bent fold", "folds in some directions", "a pole", "a pole with a closed inverse"],
)
def test_folds_and_poles(model, values):
    camera = tl.Camera.from_model(model, SIZE, fx=250, **values).to(DEVICE)
    points = torch.nn.functional.pad(torch.rand(500, 2) * 4 - 2, (0, 1), value=1.0).to(camera.focal)
    pixels = (torch.rand(40, 2) * 700 - 50).to(camera.focal)
    assert not assert_as_in_eager_mode(lambda: camera.project(points), list(camera.parameters()))[1].all()
    assert_as_in_eager_mode(lambda: camera.unproject(pixels), list(camera.parameters()))


def test_hard_cameras(data):
    for case in json.loads((data / "hard-cameras.json").read_text()):
        camera = tl.Camera.from_opencv(case["K"], case["coefficients"], case["image_size"], case["fisheye"]).to(DEVICE)
        with fused() as launched, torch.no_grad():
            rays, valid = camera.unproject(case["pixels"])
        assert launched
        assert valid.tolist() == [ray is not None for ray in case["rays"]], case["name"]
        np.testing.assert_allclose(rays[valid].cpu(), [ray for ray in case["rays"] if ray], atol=1e-8, rtol=0)


def test_empty_input_and_coefficients_that_are_not_finite():
    camera = brown_camera(SIZE).to(DEVICE)
    with fused():
        assert camera.project(camera.focal.new_zeros(4, 0, 3))[0].shape == (4, 0, 2)
        assert camera.unproject(camera.focal.new_zeros(0, 2))[0].shape == (0, 3)
        camera.distortion.coefficients.data[0] = math.nan
        assert not camera.project([[0.1, 0, 1]])[1].any()
        assert not camera.unproject([[100, 100]])[1].any()


def test_a_lens_and_a_projection_on_their_own():
    camera = random_camera("unified_radtan").to(DEVICE)
    xy = (torch.rand(50, 2) - 0.5).to(camera.focal).requires_grad_()
    for method in (camera.distortion.distort, camera.distortion.inverse, camera.projection.inverse):
        assert_as_in_eager_mode(lambda: method(xy), [xy, *camera.parameters()])  # noqa: B023


def test_second_derivatives_transforms_and_checkpoints_keep_working():
    camera = brown_camera(SIZE).to(DEVICE)
    pixels = (torch.rand(1, 5, 2) * 400).to(camera.focal)
    k = torch.stack([camera.distortion.coefficients.detach()] * 2)

    def rays(k):
        return tl.Camera.from_opencv(camera.matrix.detach(), k, SIZE).unproject(pixels)[0]

    def derivatives():
        leaf = k.clone().requires_grad_()
        checkpointed = torch.utils.checkpoint.checkpoint(lambda k: rays(1 * k), leaf, use_reentrant=False)
        return (
            torch.autograd.functional.hessian(lambda k: rays(1 * k)[..., 0].square().sum(), k),
            torch.autograd.functional.jacobian(lambda k: rays(1 * k), k, vectorize=True),
            torch.func.jacfwd(rays)(k),
            torch.autograd.grad(checkpointed.sum(), leaf),
        )

    with in_eager_mode():
        expected = derivatives()
    with fused() as launched:
        torch.testing.assert_close(derivatives(), expected)
    assert launched


def test_the_first_call_may_come_in_any_mode():
    camera = tl.Camera.from_model(tl.models.Model("radial", terms=5), SIZE, fx=500, k5=0.01).to(DEVICE, torch.float32)
    points = torch.rand(9, 3, device=DEVICE) + 0.5
    with in_eager_mode():
        expected = camera.project(points)
    with fused() as launched, torch.inference_mode(), torch.autocast(DEVICE.type, torch.bfloat16):
        torch.testing.assert_close(camera.project(points), expected)
    assert launched
