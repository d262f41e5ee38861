"""Traces and exports, made from harmless examples, and then run on points past a fold."""

import onnxruntime
import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore::UserWarning",
    "ignore:overflow encountered in cast",
)
FOLDING = {"k1": -0.5, "k2": 0.02}


class Unproject(torch.nn.Module):
    def __init__(self, camera):
        super().__init__()
        self.camera = camera

    def forward(self, pixels):
        return self.camera.unproject(pixels)


def case(name, camera):
    """The module, an example, and other inputs in another batch size."""
    dtype, small = camera.focal.dtype, camera.resize((48, 36), tied=False)
    if name == "project":
        ahead = torch.tensor([0.0, 0, 1], dtype=dtype)
        return camera, ahead.repeat(2, 300, 1), torch.randn(3, 300, 3, dtype=dtype) + 1.5 * ahead
    if name == "unproject":
        pixels = torch.rand(3, 300, 2, dtype=dtype) * torch.tensor(camera.image_size)
        return Unproject(camera), camera.centre.detach().repeat(2, 300, 1), pixels
    ramp = small.pixel_grid().permute(2, 0, 1).repeat(3, 1, 1, 1)
    return getattr(tl.nn, name)(small, "keep_all"), torch.zeros_like(ramp[:2]), ramp


def assert_same(name, camera, found, expected):
    (values, valid), (wanted, mask) = found, expected
    assert torch.equal(valid, mask)
    assert 0.3 < mask.float().mean() < 0.99
    if name == "unproject":
        values, wanted = camera.project(values)[0], camera.project(wanted)[0]
    assert (values - wanted).abs().max() < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch.export of a camera is supported from torch 2.13")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("project", torch.float64), *((name, torch.float32) for name in ("project", "unproject", "Undistort", "Distort"))],
)
def test_an_export_has_a_dynamic_batch_and_runs_in_onnxruntime(name, dtype, tmp_path):
    camera = brown_camera(**FOLDING).to(dtype)
    module, example, inputs = case(name, camera)
    program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_same(name, camera, program.module()(inputs), module(inputs))
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    found = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})
    assert_same(name, camera, map(torch.tensor, found), module(inputs))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unproject", "Undistort"])
def test_a_trace_masks_what_lies_past_a_fold(name):
    camera = brown_camera(**FOLDING).float()
    module, example, inputs = case(name, camera)
    with torch.jit.optimized_execution(False):
        assert_same(name, camera, torch.jit.trace(module, example, check_trace=False)(inputs), module(inputs))
