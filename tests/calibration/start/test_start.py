import pytest
import torch

import torchlens as tl
from tests.cameras import observe, pixel_gap, random_camera

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


@pytest.mark.parametrize(("model", "fx"), [("pinhole", 12000), ("fisheye", 400)])
def test_long_and_wide_lenses_off_centre(model, fx):
    camera = tl.Camera.from_model(model, (1280, 960), fx=fx, cx=800, cy=380)
    assert pixel_gap(camera, tl.calibrate(observe(camera, noise=0, partial=True), model, robust=False).camera) < 1e-6


@pytest.mark.parametrize("name", ["brown", "fisheye"])
def test_one_view_of_a_solid_target(name):
    camera, cloud = random_camera(name), torch.rand(200, 3, dtype=torch.float64)
    seen = tl.VirtualCamera(camera, cloud, views=1, fill=0.6, partial=True).observe()
    assert pixel_gap(camera, tl.calibrate(seen, name, skew=True).camera) < 1e-5


def test_distant_flat_targets_end_the_right_way_round():
    virtual = tl.VirtualCamera(tl.Camera.from_model("pinhole", (1280, 960), fx=9000), views=30)
    result = tl.calibrate(virtual.observe(0.2), "pinhole", robust=False)
    assert (result.poses.rotation - virtual.poses.rotation).norm(dim=-1).max() < 0.05
