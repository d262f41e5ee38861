"""What the simulator counts, and the devices that lack something."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.rigs import cloud

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def counted(sim, run):
    sim.reset()
    run()
    return sim.launches.total(), sim.syncs.total() + sim.uploads.total()


@pytest.mark.parametrize("k3", [0.0, -0.012], ids=["never folds", "folds"])
def test_a_frozen_camera_projects_without_a_wait(sim, k3):
    camera = brown_camera(k3=k3).to(sim.DEVICE, torch.float32).requires_grad_(False)
    points = cloud().to(sim.DEVICE, torch.float32)
    camera.project(points)
    launches, waits = counted(sim, lambda: camera.project(points))
    assert launches <= 45
    assert waits == 0


@pytest.mark.parametrize(
    "write", [lambda k, v: k.copy_(v), lambda k, v: k.data.copy_(v)], ids=["in place", "through .data"]
)
def test_a_frozen_camera_that_is_changed_never_keeps_its_old_fold(device, write):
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
