"""What every model promises. A model added to the catalogue is tested here without further work."""

import copy
import pickle

import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, random_camera

pytestmark = pytest.mark.parametrize("name", MODELS)

PIXELS = torch.tensor([[400.0, 300.0], [1500.0, 200.0], [1100.0, 900.0]], dtype=torch.float64)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_valid_pixels_come_back(name, dtype, tolerance):
    for seed, strength in enumerate([1, 1, 4]):
        camera = random_camera(name, seed, strength=strength).to(dtype)
        pixels = camera.pixel_grid(65, 37)
        with torch.set_grad_enabled(seed == 1):
            rays, valid = camera.unproject(pixels)
            back, seen = camera.project(rays)
        assert rays.dtype == back.dtype == dtype
        assert valid.float().mean() > (0.95 if strength == 1 else 0.5)
        assert seen[valid].all()
        assert (rays.norm(dim=-1) - 1).abs().max() < 10 * torch.finfo(dtype).eps
        assert (back - pixels)[valid].norm(dim=-1).max() < tolerance


def test_no_ray_outside_the_field_lands_on_another_rays_pixel(name):
    camera = random_camera(name, 3, strength=3).requires_grad_(False)
    rays = torch.nn.functional.normalize(torch.randn(3000, 3, dtype=torch.float64), dim=-1)
    pixels, valid = camera.project(rays)
    valid &= camera.contains(pixels)
    back, found = camera.unproject(pixels[valid])
    assert valid.sum() > 50
    assert found.all()
    assert (back - rays[valid]).abs().max() < 1e-7


def test_analytic_jacobians_match_autograd(name):
    lens = random_camera(name).distortion
    xy, k = torch.rand(4, 2, dtype=torch.float64) - 0.5, lens.coefficients.detach()
    by_point, by_coefficient = lens.jacobian(xy)
    expected = torch.autograd.functional.jacobian(
        lambda p, c: lens.with_coefficients(c)(p), (xy, k), vectorize=len(k) > 0
    )
    torch.testing.assert_close(by_point, expected[0].sum(2), atol=1e-10, rtol=1e-9)
    torch.testing.assert_close(by_coefficient, expected[1], atol=1e-10, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1, 0])
def test_first_and_second_derivatives(name, strength):
    camera = random_camera(name, strength=strength)

    def both(pixels, vector):
        moved = camera.with_vector(vector)
        return moved.unproject(pixels)[0] * 100, moved.project(torch.cat([pixels / 3000, pixels[:, :1] * 0 + 1], -1))[
            0
        ] / 100

    inputs = PIXELS.clone().requires_grad_(), camera.vector().detach().requires_grad_()
    assert torch.autograd.gradcheck(both, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(both, inputs, fast_mode=True)


def test_torch_func(name):
    camera = random_camera(name)
    vector = camera.vector().detach()

    def rays(vector, pixels):
        return camera.with_vector(vector).unproject(pixels)[0]

    expected = torch.autograd.functional.jacobian(rays, (vector, PIXELS))
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(transform(rays, (0, 1))(vector, PIXELS), expected)
    vectors = torch.stack([vector, random_camera(name, 1).vector().detach()])
    looped = torch.stack([rays(v, PIXELS) for v in vectors])
    torch.testing.assert_close(torch.vmap(rays, (0, None))(vectors, PIXELS), looped)
    torch.testing.assert_close(torch.vmap(lambda r: camera.project(r)[0])(looped[0]), PIXELS)


def test_bad_points_spoil_nothing(name):
    camera = random_camera(name)
    nan, inf = float("nan"), float("inf")
    axis = torch.tensor([[0, 0, 1.0], [0.1, 0.2, 1]], dtype=torch.float64)
    cases = [
        (
            camera.unproject,
            torch.cat([camera.centre.detach()[None], PIXELS]),
            [[nan, 1], [inf, 0], [1e200, 0]],
        ),
        (camera.project, axis, [[nan, 0, 1], [0, 0, 0], [0, 0, -1], [inf, 0, 1]]),
        (camera.distortion.inverse, axis[:, :2], [[nan, 0], [0, -inf]]),
    ]
    for function, good, bad in cases:
        points = torch.cat([good, torch.tensor(bad, dtype=torch.float64)]).requires_grad_()
        values, valid = function(points)
        assert valid.tolist() == [True] * len(good) + [False] * len(bad)
        assert values.isfinite().all()
        with torch.no_grad():
            torch.testing.assert_close(function(points), (values, valid))
        options = {"allow_unused": True, "materialize_grads": True}
        to_points, *to_camera = torch.autograd.grad(values.sum(), [points, *camera.parameters()], **options)
        clean = good.clone().requires_grad_()
        expected = torch.autograd.grad(function(clean)[0].sum(), [clean, *camera.parameters()], **options)
        assert not to_points[len(good) :].any()
        torch.testing.assert_close([to_points[: len(good)], *to_camera], list(expected))


def test_batches_and_empty_inputs(name):
    cameras = [random_camera(name, seed, strength=4) for seed in range(3)]
    batch = cameras[0].with_vector(torch.stack([camera.vector().detach() for camera in cameras]))
    pixels = cameras[0].pixel_grid(7, 5)
    rays, valid = batch.unproject(pixels[None])
    for index, camera in enumerate(cameras):
        torch.testing.assert_close((rays[index], valid[index]), camera.unproject(pixels))
        torch.testing.assert_close(batch.project(rays)[0][index], camera.project(rays[index])[0])
    assert cameras[0].unproject(torch.zeros(0, 2))[0].shape == (0, 3)
    assert batch.project(torch.zeros(3, 0, 3))[0].shape == (3, 0, 2)


def test_copies_and_files_are_exact(name, tmp_path):
    camera = random_camera(name)
    restored = random_camera(name, 1)
    restored.load_state_dict(camera.state_dict())
    tl.save_camera(camera, tmp_path / "camera.json")
    for twin in (
        restored,
        copy.deepcopy(camera),
        pickle.loads(pickle.dumps(camera)),
        tl.load_camera(tmp_path / "camera.json"),
    ):
        assert torch.equal(twin.unproject(PIXELS)[0], camera.unproject(PIXELS)[0])


def test_autocast_and_inference_mode_change_nothing(name):
    camera = random_camera(name).float()
    expected = camera.unproject(PIXELS.float())[0]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(camera.unproject(PIXELS.float())[0], expected)
        assert camera.project(expected.bfloat16())[0].dtype == torch.float32
    with torch.inference_mode():
        torch.testing.assert_close(camera.unproject(PIXELS.float())[0], expected)


@pytest.mark.slow
def test_stays_on_its_device(name):
    camera = random_camera(name).to("meta")
    rays, valid = camera.unproject(PIXELS.to("meta"))
    assert rays.is_meta
    assert valid.is_meta
    assert camera.project(rays)[0].shape == (3, 2)
