"""``Camera.from_rays``."""

import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, random_camera

SIZE = (320, 240)
FISHEYE = tl.Camera.from_model("fisheye", SIZE, fx=110, fy=111, cx=163, k1=-0.02)


def field(camera, across=24, down=18):
    pixels = camera.pixel_grid(across, down)
    rays, valid = camera.unproject(pixels[None] if camera.batch_shape else pixels)
    return rays.detach(), pixels, valid


@pytest.mark.slow
@pytest.mark.parametrize("name", tl.models.NAMES)
def test_exact_rays_give_every_model_back(name, monkeypatch):
    monkeypatch.setitem(MODELS, name, lambda: tl.models.Model(name))  # With the model's default options.
    truth = random_camera(name, size=SIZE)
    rays, pixels, valid = field(truth, 40, 30)
    fitted = tl.Camera.from_rays(rays, pixels, name, SIZE, valid, skew=True)
    rays, pixels, valid = field(truth, 17, 13)
    assert (fitted.project(rays)[0] - pixels)[valid].abs().max() < 1e-4


def test_a_batch_in_float32_with_noise_outliers_and_holes():
    focals = torch.tensor([110.0, 200, 600], dtype=torch.float64)
    truth = tl.Camera.from_model("fisheye", SIZE, fx=focals, cx=150, k1=-0.02)
    rays, pixels, _ = field(truth, 32, 24)
    rays = rays + 0.3 / focals.view(3, 1, 1, 1) * torch.randn_like(rays)
    is_wrong = torch.rand(rays.shape[:-1]) < 0.25
    rays[is_wrong] = torch.randn_like(rays[is_wrong])
    rays[:, :2] = torch.nan
    fitted = tl.Camera.from_rays(3 * rays.float(), pixels, "fisheye", SIZE)
    assert fitted.focal.dtype == torch.float32
    torch.testing.assert_close(fitted.focal.double(), truth.focal.detach(), rtol=0.004, atol=0)


def test_a_perspective_model_leaves_out_the_rays_behind_it():
    rays, pixels, _ = field(tl.Camera.from_model("pinhole", SIZE, fx=110))
    rays[0] *= -1
    assert tl.Camera.from_rays(rays, pixels, "pinhole", SIZE, robust=False).values()["fx"] == pytest.approx(110)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ma4", "eucm"])
def test_gradients_are_those_of_the_optimum(model):
    rays, pixels, _ = field(tl.Camera.from_model("eucm", SIZE, fx=200, alpha=0.5), 4, 3)
    rays = rays.flatten(0, 1) + 2e-3 * torch.randn(12, 3, dtype=torch.float64)
    inputs = [each.requires_grad_() for each in (rays, pixels.flatten(0, 1), 1 + torch.rand(12, dtype=torch.float64))]

    def fit(rays, pixels, weights):
        return tl.Camera.from_rays(rays, pixels, model, SIZE, weights).vector()

    assert torch.autograd.gradcheck(fit, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rays, pixels: (rays[..., :2], pixels), r"rays are \(N, 3\)"),
        (lambda rays, pixels: (rays[0, :3], pixels[0, :3]), "too few"),
        (lambda rays, pixels: (rays * torch.tensor([1, -1, 1]), pixels), "y down"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(tl.CalibrationError, match=message):
        tl.Camera.from_rays(*change(*field(FISHEYE)[:2]), "fisheye", SIZE)
