"""What every model promises to training code. A model added to the catalogue is tested here without further work."""

import copy
import io
import pickle
import warnings

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchlens as tl
from tests.cameras import MODELS, pixel_gap, random_camera
from torchlens.models import branch_cache
from torchlens.numerics import newton

pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings("error::torchlens.CalibrationWarning"),
]

PIXELS = torch.tensor([[400.0, 300.0], [1500.0, 200.0], [1100.0, 900.0]], dtype=torch.float64)
RAYS = torch.tensor([[0.3, -0.2, 1.0], [-0.5, 0.1, 1.0], [0.1, 0.3, 1.0]], dtype=torch.float64)
# Each change, what it does to the rays, and what it does to their pixels.
CHANGES = {
    "resize": (lambda camera, **tied: camera.resize((480, 540), **tied), [1, 1, 1], [0.25, 0.5], [-0.375, -0.25]),
    "crop": (lambda camera, **tied: camera.crop(100, 50, 640, 480, **tied), [1, 1, 1], [1, 1], [-100, -50]),
    "flip": (lambda camera, **tied: camera.flip(**tied), [-1, 1, 1], [-1, 1], [1919, 0]),
    "flip down": (lambda camera, **tied: camera.flip("vertical", **tied), [1, -1, 1], [1, -1], [0, 1079]),
}


def gradients(values, module):
    return torch.autograd.grad(values.square().sum(), list(module.parameters()))


def batch_of(name, count=3):
    cameras = [random_camera(name, seed) for seed in range(count)]
    return cameras[0].with_vector(torch.stack([camera.vector().detach() for camera in cameras]))


def test_a_tied_camera_follows_its_source_and_trains_it(name):
    camera = random_camera(name)
    tied = {key: change(camera, tied=True) for key, (change, *_) in CHANGES.items()}
    with torch.no_grad():
        camera.focal.mul_(1.01)
        camera.distortion.coefficients.mul_(0.5)
    for key, (_, signs, scale, shift) in CHANGES.items():
        expected = camera.project(RAYS)[0] * torch.tensor(scale) + torch.tensor(shift)
        pixels = tied[key].project(RAYS * torch.tensor(signs))[0]
        torch.testing.assert_close(pixels, expected)
        torch.testing.assert_close(gradients(pixels, camera), gradients(expected, camera))
        torch.testing.assert_close(
            tied[key].unproject(pixels)[0] * torch.tensor(signs), RAYS / RAYS.norm(dim=1)[:, None]
        )
        assert set(tied[key].parameters()) == set(camera.parameters())


def test_a_tied_selection_survives_conversion_and_copying(name):
    cameras = batch_of(name)
    both = torch.nn.ModuleList([cameras, cameras.select(1, tied=True)]).float()
    for cameras, one in (both, copy.deepcopy(both), pickle.loads(pickle.dumps(both))):
        cameras.centre.data.add_(3.0)
        torch.testing.assert_close(one.project(RAYS.float())[0], cameras.project(RAYS[None].float())[0][1])


def test_training_a_copy_warns_once_unless_it_was_meant(name):
    camera = random_camera(name)
    for key in ("resize", "crop", "flip"):
        change = CHANGES[key][0]
        change(camera, tied=False).project(RAYS)[0].sum().backward()
        with pytest.warns(tl.CalibrationWarning, match=f"{key}.*tied=True") as caught:
            [change(camera).project(RAYS)[0].sum().backward() for _ in range(2)]
        assert len(caught) == 1
    assert all(parameter.grad is None for parameter in camera.parameters())


def test_what_is_frozen_stays_frozen(name):
    camera, cameras = random_camera(name).requires_grad_(False), batch_of(name).requires_grad_(False)
    made = [change(camera, tied=tied) for change, *_ in CHANGES.values() for tied in (None, False, True)]
    made += [cameras.select(0), cameras.select([0, 2]), camera.with_values({"fx": 900.0}), tl.stack([camera, camera])]
    assert not any(parameter.requires_grad for each in made for parameter in each.parameters())
    small = camera.resize((32, 18))
    for layer in (tl.nn.Undistort(small), tl.nn.Distort(small)):
        assert not layer(torch.rand(1, 1, 18, 32))[0].requires_grad

    camera.centre.requires_grad_()
    assert [key for key, p in camera.resize((32, 18)).named_parameters() if p.requires_grad] == ["centre"]


def test_a_state_dict_is_the_whole_camera(name):
    camera, stored = random_camera(name), io.BytesIO()
    torch.save(camera.state_dict(), stored)
    state = torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    fresh = tl.Camera.from_model(MODELS[name](), (640, 480), fx=300, cx=300, skew=0.1)
    fresh.load_state_dict(state)
    assert fresh.image_size == camera.image_size
    assert torch.equal(fresh.unproject(PIXELS)[0], camera.unproject(PIXELS)[0])
    fresh.load_state_dict({key: 0.999 * value + 0.001 * value for key, value in state.items()})
    assert pixel_gap(camera, fresh) < 1e-3

    released = {key: value for key, value in state.items() if not key.endswith("layout")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        random_camera(name, 1).load_state_dict(released)
    assert len(caught) == ("spline" in name or "orthogonal" in name)


def test_half_precision_leaves_geometry_in_float32(name):
    expected = random_camera(name).float().project(RAYS.float())[0]
    for convert in (torch.nn.Module.bfloat16, torch.nn.Module.half, lambda model: model.to("cpu", torch.bfloat16)):
        layer, camera = convert(torch.nn.ModuleList([torch.nn.Linear(1, 1), random_camera(name)]))
        assert layer.weight.element_size() == 2
        assert torch.equal(camera.project(RAYS.float())[0], expected)


def test_a_camera_made_from_a_parameter_follows_it(name):
    camera = random_camera(name)
    model = torch.nn.Module()
    model.vector, model.matrix = (torch.nn.Parameter(each.detach()) for each in (camera.vector(), camera.matrix))
    lens = camera.distortion.with_coefficients(model.vector[len(camera.names) - len(camera.distortion.names) :])
    model.whole = camera.with_vector(model.vector)
    model.in_parts = tl.Camera(model.matrix, camera.image_size, lens, camera.projection)
    before = model.float().whole.project(RAYS.float())[0].detach()

    twin = copy.deepcopy(model)
    with torch.no_grad():
        twin.matrix[0, 2] += 5
        twin.vector[2] += 5
        twin.vector[len(camera.names) - len(lens.names) :] *= 0.5
    expected = camera.with_vector(twin.vector.detach().clone()).float().project(RAYS.float())[0]
    for each, source in ((twin.whole, twin.vector), (twin.in_parts, twin.matrix)):
        pixels = each.project(RAYS.float())[0]
        torch.testing.assert_close(pixels, expected)
        assert torch.autograd.grad(pixels.sum(), source)[0].any()
    assert torch.equal(model.whole.project(RAYS.float())[0], before)
    model.load_state_dict(twin.state_dict())
    torch.testing.assert_close(model.in_parts.project(RAYS.float())[0], expected)


def test_values_may_be_tensors(name):
    camera = random_camera(name).float()
    focal = (camera.focal[0].detach() * torch.tensor([0.99, 1.01])).requires_grad_()
    values = {key: value for key, value in camera.values().items() if key != "fx"}
    cameras = tl.Camera.from_model(MODELS[name](), camera.image_size, fx=focal, **values)
    pixels = cameras.project(RAYS[None].float())[0]
    assert pixels.dtype == torch.float32
    torch.testing.assert_close(pixels.mean(0), camera.project(RAYS.float())[0])
    slope = (pixels[1, 0, 0] - pixels[0, 0, 0]) / (focal[1] - focal[0])
    torch.testing.assert_close(torch.autograd.grad(pixels[1, 0, 0], focal)[0][1], slope, atol=1e-4, rtol=0)


def test_checkpoints_and_distributed_training_see_every_parameter(name):
    """DistributedDataParallel needs a gradient for each, and ``autograd.grad`` raises if one is unused."""
    camera = random_camera(name, size=(24, 16))
    images = torch.rand(1, 1, 16, 24, dtype=torch.float64)
    calls = [(camera.project, RAYS), (camera.unproject, PIXELS / 80)]
    for function, inputs in [*calls, (tl.nn.Undistort(camera), images), (tl.nn.Distort(camera), images)]:
        branch_cache._slot.cache_clear()
        recomputed = gradients(checkpoint(function, inputs, use_reentrant=False)[0], camera)
        torch.testing.assert_close(recomputed, gradients(function(inputs)[0], camera))


def test_a_camera_for_each_ray(name, monkeypatch):
    cameras = [random_camera(name, seed, strength=strength) for seed, strength in enumerate((1, 6, 10))]
    index, scanned, scan = torch.randint(3, (300,)), [], branch_cache.scan
    monkeypatch.setattr(
        branch_cache, "scan", lambda function, k, *rest: scanned.append(k.shape[1]) or scan(function, k, *rest)
    )
    branch_cache._slot.cache_clear()
    picked = tl.stack(cameras).select(index)
    pixels, rays = torch.rand(300, 2).double() * 2400 - 200, torch.randn(300, 3).double() + RAYS[0]
    results = [picked.unproject(pixels[:, None]), picked.project(rays[:, None]), picked.project(rays[:, None])]
    assert len(scanned) <= 2  # One for each direction, of those among the three lenses that may fold.
    assert all(count <= 3 for count in scanned)
    for number, camera in enumerate(cameras):
        own = index == number
        for (values, valid), expected in zip(results, (camera.unproject(pixels[own]), camera.project(rays[own]))):
            torch.testing.assert_close((values[own, 0], valid[own, 0]), expected)


def test_a_kept_scan_follows_a_write_through_data(name):
    camera, folded = random_camera(name, strength=0), random_camera(name, 1, strength=12)
    rays = torch.randn(500, 3, dtype=torch.float64)
    camera.project(rays)
    for own, other in zip(camera.parameters(), folded.parameters()):
        own.data.copy_(other)
    valid = camera.project(rays)[1]
    branch_cache._slot.cache_clear()
    assert torch.equal(valid, folded.project(rays)[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_masks_points_unlike_its_example(name, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 6)  # A trace unrolls them all.
    camera = random_camera(name, 1, strength=2)
    traced = torch.jit.trace_module(camera, {"project": RAYS, "unproject": PIXELS}, check_trace=False)
    nan = torch.full((1, 3), torch.nan)
    for method, points in (
        ("project", torch.cat([RAYS, -RAYS[:1], nan])),
        ("unproject", torch.cat([PIXELS, nan[:, 1:]])),
    ):
        with torch.jit.optimized_execution(False):
            torch.testing.assert_close(getattr(traced, method)(points), getattr(camera, method)(points))
