import pytest
import torch

import torchlens as tl

SIZE = (640, 480)
IDS = torch.arange(6).repeat_interleave(7)


def lines_through(camera):
    ends = torch.rand(6, 2, 3).double() * torch.tensor([1.0, 0.8, 0]) + torch.tensor([-0.5, -0.4, 1])
    points = ends[:, :1].lerp(ends[:, 1:], torch.linspace(0, 1, 7).double()[:, None])
    return camera.project(points.flatten(0, 1))[0].detach()


def test_a_pinholes_distances_are_those_of_total_least_squares():
    camera = tl.Camera.from_model("pinhole", SIZE, fx=400)
    pixels = lines_through(camera) + 0.3 * torch.randn(42, 2)
    centred = pixels.view(6, 7, 2) - pixels.view(6, 7, 2).mean(1, keepdim=True)
    expected = (centred @ torch.linalg.svd(centred)[2][:, 1, :, None]).flatten()
    torch.testing.assert_close(tl.nn.Straightness()(camera, pixels, IDS)[0].abs(), expected.abs(), atol=1e-3, rtol=0)


def test_gradients():
    camera = tl.Camera.from_model("fisheye", SIZE, fx=300, k1=0.05)
    pixels = (lines_through(camera)[:14] + 0.2 * torch.randn(14, 2)).requires_grad_()

    def squares(vector, pixels):
        return tl.nn.Straightness()(camera.with_vector(vector), pixels, IDS[:14])[0].square()

    assert torch.autograd.gradcheck(
        squares, (camera.vector().detach().requires_grad_(), pixels), atol=1e-4, fast_mode=True
    )


def test_a_batch_of_lenses_is_learned_in_float32():
    truths = [-0.2, 0.1]
    pixels = torch.stack([lines_through(tl.Camera.from_model("ma2", SIZE, fx=500, k1=k1)) for k1 in truths]).float()
    k1 = torch.zeros(2, requires_grad=True)
    optimizer = torch.optim.LBFGS([k1], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = tl.nn.Straightness()(tl.Camera.from_model("ma2", SIZE, fx=500, k1=k1), pixels, IDS)[0].square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    assert k1.tolist() == pytest.approx(truths, abs=1e-3)


def test_padding_short_lines_and_missing_points_are_masked():
    camera = tl.Camera.from_model("brown", SIZE, fx=500, k1=-0.1)
    pixels, ids = lines_through(camera), IDS.clone()
    ids[:5], pixels[7], pixels[14:21] = -1, torch.nan, pixels[14].clone()
    errors, valid = tl.nn.Straightness()(camera, pixels, ids)
    assert valid.tolist() == [False] * 8 + [True] * 6 + [False] * 7 + [True] * 21
    assert errors.abs().max() < 1e-6
    errors.sum().backward()
    assert camera.distortion.coefficients.grad.isfinite().all()
    with pytest.raises(tl.CalibrationError, match="line_ids"):
        tl.nn.Straightness()(camera, pixels, ids[:3])
