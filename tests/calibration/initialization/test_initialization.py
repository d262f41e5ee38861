import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe, pixel_gap, random_camera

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


def test_the_planar_pose_ambiguity_is_resolved_for_distant_targets():
    virtual = tl.VirtualCamera(tl.Camera.from_model("pinhole", (1280, 960), fx=9000), views=30)
    result = tl.calibrate(virtual.observe(0.2), "pinhole", robust=False)
    assert (result.poses.rotation - virtual.poses.rotation).norm(dim=-1).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    "points", [[*range(10), 13], [*range(10), 77], [*range(0, 80, 10), 1], [*range(0, 80, 11), 1], [0, 1, 2, 11]]
)
def test_a_line_and_one_more_point_fix_a_pose(points, robust):
    for model, camera in (("brown", brown_camera()), ("fisheye", tl.Camera.from_model("fisheye", (1280, 960), fx=450))):
        virtual = tl.VirtualCamera(camera, tl.targets.Chessboard(10, 8, 0.03), views=6)
        whole = virtual.observe()
        seen = whole.seen.clone()
        seen[3] = torch.isin(torch.arange(80), torch.tensor(points))
        observations = tl.Observations(whole.target_points, whole.image_points, whole.image_size, seen=seen)
        result = tl.calibrate(observations, model, robust=robust)
        torch.testing.assert_close(result.poses.matrices, virtual.poses.matrices, atol=1e-6, rtol=0)
        assert tl.evaluate(camera, observations[3]).max() < 1e-6
