"""A user's ``forward`` gets a kernel if it can be traced, and eager mode otherwise. Neither is ever out of date."""

import types
from unittest import mock

import pytest
import torch
from torch.nn import functional

import torchlens as tl
from tests.cameras import brown_camera
from tests.fused.conftest import DEVICE, assert_as_in_eager_mode, fused
from torchlens.fused import kernels, operations
from torchlens.numerics.modes import in_eager_mode

pytestmark = pytest.mark.filterwarnings("error:Triton cannot")
POWER = 2
OUTSIDE = torch.tensor([0.5, 1.0], dtype=torch.float64)


def written_in_place(xy, k):
    out = xy.clone()
    out[..., 0] += k[0] * xy[..., 1] ** 3
    return out.mul_(1 + k[1])


def elementary(xy, k):
    names = {*operations.BUILT_IN, *operations.FROM_LIBDEVICE} - {"atan2", "hypot", "pow"}
    small = 0.5 + 0.1 * xy.sin()
    paired = small.atan2(1 + small) + small.hypot(2 * small) + small ** (1 + k[1]) + small**-1.5 + xy.sigmoid()
    return xy + 0.1 * k[0] * (paired + sum(getattr(small, name)() for name in sorted(names)))


TRACEABLE = {
    "norm": lambda xy, k: xy * (1 + k[0] * xy.norm(dim=-1, keepdim=True) + k[1] * xy.abs().mean(-1, keepdim=True)),
    "matrix": lambda xy, k: xy + (xy * xy) @ torch.stack([k, k.flip(0)]) + xy[..., [1, 0]] * xy.new_tensor([0, 0.1]),
    "activations": lambda xy, k: xy + k[0] * functional.softplus(xy) + k[1] * xy.clamp(-0.1, 0.2) * functional.relu(xy),
    "in place": written_in_place,
    "elementary": elementary,
}
UNTRACEABLE = {
    "branches on a value": lambda xy, k: xy * (1 + k[0] if k[0] > 0 else 1 - k[1]),
    "reads another tensor": lambda xy, k: xy + k * OUTSIDE.to(xy.device),
}


def camera_with(formula):
    class Own(tl.models.Distortion):
        def forward(self, xy):
            return formula(xy, self.coefficients)

    lens = Own([0.05, 0.02])
    return tl.Camera([[500, 0, 320], [0, 500, 240], [0, 0, 1]], (640, 480), lens).to(DEVICE, torch.float64)


@pytest.mark.parametrize("name", TRACEABLE | UNTRACEABLE)
def test_a_formula(name):
    camera = camera_with((TRACEABLE | UNTRACEABLE)[name])
    pixels = (torch.rand(30, 2) * 400).to(camera.focal).requires_grad_()
    count = 3 if name in TRACEABLE else 0
    valid = assert_as_in_eager_mode(lambda: camera.unproject(pixels), [pixels, *camera.parameters()], kernels=count)[1]
    assert valid.all()


def powered(xy, k):
    return xy * (1 + k[0] * xy.square().sum(-1, keepdim=True) ** POWER)


def test_a_global_variable_that_changes_gives_another_kernel(monkeypatch):
    camera = camera_with(powered)
    for power in (2, 3):
        monkeypatch.setitem(globals(), "POWER", power)
        with fused() as launched:
            assert camera.project([[0.5, 0, 1]])[0][0, 0].item() == pytest.approx(570 + 12.5 * 0.25**power)
        assert launched


@pytest.mark.parametrize("settings", [types.SimpleNamespace(), types.ModuleType("settings")], ids=["object", "module"])
def test_a_number_in_an_outside_object_is_never_out_of_date(settings):
    camera = camera_with(lambda xy, k: xy * (1 + k[0] * xy.square().sum(-1, keepdim=True) ** settings.power))
    for settings.power in (2, 3):
        with fused():
            assert camera.project([[0.5, 0, 1]])[0][0, 0].item() == pytest.approx(570 + 12.5 * 0.25**settings.power)


def test_a_machine_on_which_triton_fails_gets_eager_mode(monkeypatch):
    monkeypatch.setattr(kernels, "_KNOWN", {})
    camera = brown_camera().to(DEVICE)
    with in_eager_mode():
        expected = camera.unproject([[100, 200]])
    with fused(), mock.patch.object(kernels.Kernel, "launch", side_effect=RuntimeError("No C compiler.")) as launch:
        with pytest.warns(tl.CalibrationWarning, match="eager mode.*No C compiler"):
            torch.testing.assert_close(camera.unproject([[100, 200]]), expected)
        torch.testing.assert_close(camera.unproject([[100, 200]]), expected)
    assert launch.call_count == 1


def test_a_lens_whose_settings_keep_changing_is_not_compiled_for_ever(monkeypatch):
    monkeypatch.setattr(kernels, "_MOST_OF_A_KIND", 2)
    camera, counts = camera_with(powered), []
    for step in range(4):
        camera.distortion.step = step
        with fused() as launched:
            camera.project([[0.5, 0, 1]])
        counts.append(len(launched))
    assert counts == [2, 2, 0, 0]
