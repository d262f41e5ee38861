"""What the simulator counts, and the devices that lack something."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe, random_camera
from tests.device.conftest import IS_SIMULATED
from tests.rigs import cloud, pair

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def counted(sim, run):
    sim.reset()
    run()
    return sim.launches.total(), sim.syncs.total() + sim.uploads.total()


@pytest.mark.parametrize("model", ["brown", "fisheye"])
@pytest.mark.parametrize(("learns", "most"), [(False, 4), (True, 10)], ids=["frozen", "learning"])
def test_a_camera_needs_few_launches_and_no_wait(sim, kernels, model, learns, most):
    camera = random_camera(model).to(sim.DEVICE, torch.float32).requires_grad_(learns)
    points = cloud().to(sim.DEVICE, torch.float32)
    for method, given in ((camera.project, points), (camera.unproject, points[:, :2])):
        upstream = torch.ones_like(method(given)[0])

        def step():
            values = method(given)[0]  # noqa: B023
            return learns and torch.autograd.grad(values, camera.distortion.coefficients, upstream)  # noqa: B023

        launches, waits = counted(sim, step)
        assert launches <= most
        assert waits == 0


def training_steps(device):
    """Return functions that give a tensor to differentiate, and the parameters that they use."""
    camera, rig = (each.to(device, torch.float32) for each in (brown_camera((24, 16)), pair(size=(24, 16))))
    cameras = tl.stack([camera] * 3, learnable=True)
    poses = tl.Poses(0.1 * torch.rand(2, 3), 0.1 * torch.rand(2, 3)).to(device)
    images, index = torch.rand(2, 1, 16, 24).to(device), torch.randint(3, (40,)).to(device)
    points, rectify = cloud().to(device, torch.float32), tl.nn.Rectify(rig)
    steps = [
        lambda: camera.unproject(images[..., :2])[0],
        lambda: cameras.select(index).project(points[:, None])[0],
        lambda: tl.nn.Distort(camera.with_values({"k1": poses.translation[:, 0].tanh(), "k3": 0.0}))(images)[0],
        lambda: tl.nn.Reproject()(images, camera, camera, images + 2, poses.inverse() @ poses[0])[0],
        lambda: tl.Camera.from_model("eucm", (24, 16), fx=9 * poses.rotation[:, 0].exp()).project(points[None])[0],
        lambda: rectify(images, images)[0][1],
    ]
    return steps, [part for each in (camera, cameras, poses, rig) for part in each.parameters()]


def test_training_steps_never_wait(sim, kernels):
    for step in training_steps(sim.DEVICE)[0]:
        assert counted(sim, lambda: step().sum().backward())[1] == 0  # noqa: B023


@pytest.mark.skipif(IS_SIMULATED, reason="only a GPU has CUDA graphs")
def test_a_captured_training_step_follows_its_parameters(device):
    steps, parameters = training_steps(device)

    def gradients():
        return torch.autograd.grad(sum(step().square().mean() for step in steps), parameters, materialize_grads=True)

    with torch.cuda.stream(torch.cuda.Stream()):
        gradients()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = gradients()
    for each in parameters:
        each.data.mul_(1.01)
    graph.replay()
    torch.testing.assert_close(captured, gradients(), rtol=1e-3, atol=1e-5)


@pytest.mark.skipif(IS_SIMULATED, reason="only a GPU has CUDA graphs")
def test_a_step_that_is_compiled_to_reduce_overhead(device):
    camera, pixels = brown_camera().to(device, torch.float32), 900 * torch.rand(100, 2, device=device)

    def loss():
        return camera.project(camera.unproject(pixels)[0] + 0.01)[0].mean()

    compiled = torch.compile(loss, mode="reduce-overhead", fullgraph=True)
    for _ in range(4):
        found, expected = (torch.autograd.grad(each(), camera.distortion.coefficients) for each in (compiled, loss))
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
        camera.distortion.coefficients.data.mul_(1.01)


@pytest.mark.parametrize(
    "write", [lambda k, v: k.copy_(v), lambda k, v: k.data.copy_(v)], ids=["in place", "through .data"]
)
def test_a_frozen_camera_that_is_changed_never_keeps_its_old_fold(device, kernels, write):
    folding, sound = (brown_camera(k1=k1, k2=0).requires_grad_(False) for k1 in (-0.5, 0.1))
    points = torch.tensor([[0.2, 0, 1], [1.2, 0, 1], [3, 0, 1]], dtype=torch.float64)
    camera = folding.with_values({}).to(device)
    for now in (folding, sound, folding):
        write(camera.distortion.coefficients, now.distortion.coefficients)
        for _ in range(2):
            torch.testing.assert_close([each.cpu() for each in camera.project(points.to(device))], now.project(points))


def test_calibrations_launch_and_wait_little(sim):
    """These are two thirds of the released version's 1,800 launches, and a third of its 2,100 waits."""
    views = observe(brown_camera(), 20).to(sim.DEVICE)
    assert counted(sim, lambda: tl.calibrate(views, "brown", robust=False))[0] <= 1200
    assert counted(sim, lambda: tl.calibrate(views))[1] <= 700


def test_a_device_without_float64(sim):
    views = observe(brown_camera(), 3)
    sim.rules.no_float64 = True
    points, pixels = (each.float().to(sim.DEVICE) for each in (views.target_points, views.image_points))
    for attempt in (lambda: views.to(sim.DEVICE), lambda: tl.Observations(points, pixels, views.image_size)):
        with pytest.raises(tl.CalibrationError, match="needs float64"):
            attempt()
    camera = brown_camera().float().to(sim.DEVICE)
    torch.testing.assert_close(camera.project(camera.unproject(pixels)[0])[0].cpu(), pixels.cpu(), atol=1e-3, rtol=0)
