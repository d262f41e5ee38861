import copy
import socket
import subprocess
import sys

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchlens as tl
from tests.cameras import brown_camera
from tests.nn import training_run
from tests.rigs import pair
from torchlens.nn import grid_cache

SIZE = (64, 48)


@pytest.mark.slow
def test_two_processes_with_checkpoints_autocast_and_workers(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])  # The first is the loopback.
    command = [sys.executable, training_run.__file__]
    runs = [subprocess.Popen([*command, str(rank), tmp_path / "store"], stdout=subprocess.PIPE) for rank in range(2)]
    try:
        first, second = (run.communicate(timeout=240)[0].split() for run in runs)
    finally:
        for run in runs:
            run.kill()
    assert first == second
    assert list(map(float, first)) == pytest.approx([training_run.TRUE_K1] * 2, abs=0.02)


class Reads(TorchFunctionMode):
    """Calls that would wait for a device."""

    WAITING = ("item", "tolist", "numpy", "cpu", "equal", "nonzero", "unique", "__bool__", "__int__", "__float__")

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in self.WAITING:
            self.calls.append(args[0])
        return function(*args, **(kwargs or {}))


class Dtypes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.seen.add(getattr(result, "dtype", None))
        return result


def test_a_frozen_cached_warp_reads_no_tensor():
    camera, images = brown_camera(SIZE).float().requires_grad_(False), torch.rand(2, 3, 48, 64)
    for layer in (
        tl.nn.Undistort(camera),
        tl.nn.Distort(camera.flip(tied=True)),
        tl.nn.Warp(camera, camera, [0, 0.1, 0]),
    ):
        expected = layer(images)
        with Reads() as reads:
            found = layer(images)
        assert not reads.calls
        torch.testing.assert_close(found, expected)


def test_off_the_host_a_write_through_data_is_never_a_wrong_image(monkeypatch):
    monkeypatch.setattr(grid_cache, "_on_host", lambda tensors: False)
    camera, images = brown_camera(SIZE).float().requires_grad_(False), torch.rand(1, 1, 48, 64)
    layer = tl.nn.Undistort(camera)
    layer(images)
    camera.centre.add_(1.0)
    torch.testing.assert_close(layer(images), tl.nn.Undistort(camera)(images))
    camera.centre.data.add_(1.0)
    torch.testing.assert_close(layer(images), tl.nn.Undistort(camera)(images))


def test_nothing_widens_to_float64():
    camera, labels = brown_camera(SIZE).float(), torch.randint(9, (1, 1, 48, 64))
    with Dtypes() as dtypes:
        layer = tl.nn.Warp(camera, camera, [0, 0.1, 0])
    assert all(value.dtype == torch.float32 for value in layer.state_dict().values())
    with Dtypes() as dtypes:
        layer(labels)
        layer(labels.int(), kind="z")
    assert torch.float32 in dtypes.seen
    assert torch.float64 not in dtypes.seen


def test_a_warp_trains_the_parameter_that_its_camera_was_made_from():
    plain, images = brown_camera(SIZE), torch.rand(1, 1, 48, 64)
    K, k = (torch.nn.Parameter(torch.tensor(each)) for each in plain.to_opencv())
    layer = tl.nn.Undistort(tl.Camera.from_opencv(K, k[None], SIZE)).float()
    for _ in range(2):
        reference = tl.Camera.from_opencv(K.detach(), k.detach().float(), SIZE)
        for each in (layer, tl.nn.Undistort(reference)):
            each(images)[0].square().sum().backward()
        torch.testing.assert_close(K.grad[:2, 2], reference.centre.grad, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(k.grad.float(), reference.distortion.coefficients.grad, rtol=1e-4, atol=1e-3)
        K.grad = k.grad = None
        k.data.mul_(0.5)
    torch.testing.assert_close(copy.deepcopy(layer)(images), layer(images))


def test_a_parameter_that_its_owner_rounded_is_reported():
    model = torch.nn.Module()
    model.K = torch.nn.Parameter(brown_camera().matrix.detach())
    model.camera = tl.Camera(model.K, SIZE)
    with pytest.warns(tl.CalibrationWarning, match="bfloat16"):
        model.bfloat16().camera.project(torch.ones(1, 3))


def test_layers_and_rigs_keep_their_geometry_under_bfloat16():
    rig, images = pair(size=SIZE).float(), torch.rand(1, 1, 48, 64).bfloat16()
    for layer, inputs in ((tl.nn.Rectify(rig), [images, images]), (tl.nn.Warp(rig[0], rig[1], [0.1, 0.2, 0]), images)):
        expected = layer(inputs)
        torch.set_default_dtype(torch.bfloat16)  # As Lightning's "bf16-true" does.
        try:
            torch.testing.assert_close(copy.deepcopy(layer).bfloat16()(inputs), expected, rtol=0, atol=0)
        finally:
            torch.set_default_dtype(torch.float32)


def test_a_state_dict_of_another_model_is_refused():
    for saved, other in (("fisheye", tl.models.Model("radial", terms=4)), ("ma1", "ma5")):
        with pytest.raises(RuntimeError, match="saved from"):
            tl.Camera.from_model(other, SIZE, fx=50).load_state_dict(
                tl.Camera.from_model(saved, SIZE, fx=50).state_dict()
            )


def test_a_released_state_dict_reaches_the_parameter_of_a_matrix():
    state = {key: value for key, value in brown_camera(SIZE).state_dict().items() if "layout" not in key}
    K = torch.nn.Parameter(torch.eye(3).double())
    camera = tl.Camera.from_opencv(K, [0.0] * 5, SIZE)
    camera.load_state_dict(state)
    assert torch.equal(K, brown_camera(SIZE).matrix)
    source = brown_camera(SIZE, fx=70, k1=0)
    before = source.values()
    with pytest.warns(tl.CalibrationWarning, match="cannot be loaded"):
        source.flip(tied=True).load_state_dict(state)
    assert source.values() == before
