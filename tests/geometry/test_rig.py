import copy
import pickle

import cv2
import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchlens as tl
from tests.rigs import cloud, pair, trio


def test_project_is_opencvs_with_its_r_and_t():
    rig, points = pair(), cloud()
    pixels, valid = rig.project(points)
    assert valid.all()
    for own, camera, turn, shift in zip(pixels, rig, rig.poses.rotation.detach(), rig.poses.translation.detach()):
        expected = cv2.projectPoints(points.numpy(), turn.numpy(), shift.numpy(), *camera.to_opencv())[0][:, 0]
        np.testing.assert_allclose(own.detach(), expected, atol=1e-9)


@pytest.mark.parametrize(("dtype", "within"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_triangulation_undoes_projection_in_any_shape(dtype, within):
    rig, points = trio().to(dtype), cloud().view(4, 10, 3).to(dtype)
    found, valid = rig.triangulate(*rig.project(points))
    assert valid.shape == (4, 10)
    assert valid.all()
    torch.testing.assert_close(found, points, atol=within, rtol=0)


@torch.no_grad()
def test_noisy_pixels_give_about_the_least_reprojection_error():
    rig = trio()
    pixels = rig.project(cloud(10))[0] + torch.randn(3, 10, 2)
    found = rig.triangulate(pixels)[0]

    def errors(flat):
        return (rig.project(torch.from_numpy(flat).view(-1, 3))[0] - pixels).flatten().numpy()

    best = least_squares(errors, cloud(10).flatten().numpy())
    assert (errors(found.flatten().numpy()) ** 2).sum() < 1.02 * 2 * best.cost


def test_points_with_no_answer_are_masked_and_spoil_no_gradient():
    rig = pair(turn=(0, 0, 0), centre=(0.1, 0, 0))
    pixels = rig.project(cloud(6))[0].detach()
    seen = torch.ones(2, 6, dtype=torch.bool)
    seen[0, 0], pixels[1, 1] = False, torch.nan
    pixels[:, 2] = torch.stack([camera.centre.detach() for camera in rig])  # Parallel.
    pixels[1, 3, 0] += 300  # They meet behind.
    points, valid = rig.triangulate(pixels.requires_grad_(), seen)
    assert valid.tolist() == [False] * 4 + [True] * 2
    assert not points[~valid].any()
    points.sum().backward()
    assert all(each.grad.isfinite().all() for each in (pixels, rig.poses.rotation, rig[0].focal))


def test_triangulation_has_true_gradients():
    rig = trio()

    def run(pixels, rotation, translation, values):
        cameras = [rig[0].with_vector(values), rig[1], rig[2]]
        return tl.Rig(cameras, tl.Poses(rotation, translation)).triangulate(pixels)[0]

    inputs = rig.project(cloud(2))[0] + torch.randn(3, 2, 2), rig.poses.rotation, rig.poses.translation, rig[0].vector()
    assert torch.autograd.gradcheck(run, [each.detach().requires_grad_() for each in inputs], atol=1e-6, fast_mode=True)


def test_it_is_an_ordinary_module_on_any_device():
    rig = trio()
    for twin in (copy.deepcopy(rig), pickle.loads(pickle.dumps(rig))):
        twin.load_state_dict(rig.state_dict())
        torch.testing.assert_close(twin(cloud())[0], rig(cloud())[0])
    pixels, seen = rig.to("meta").project(cloud().to("meta"))
    assert rig.triangulate(pixels, seen)[0].shape == (40, 3)


def test_select_moves_the_origin_to_its_first_camera():
    rig = trio()
    part = rig.select(["c", 0])
    assert part.names == ["c", "a"]
    torch.testing.assert_close(part.project(rig.poses(cloud())[2])[0], rig.project(cloud())[0][[2, 0]])
    assert rig.select(["b"])[0] is rig["b"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tl.Rig(list(trio()), pair().poses[1]), "3 cameras but 1 pose"),
        (lambda: pair().triangulate(torch.zeros(3, 5, 2)), r"\(2, ..., 2\)"),
        (lambda: pair().triangulate(torch.zeros(2, 5, 2), torch.ones(5)), "seen must"),
        (lambda: pair()["rihgt"], "Did you mean 'right'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(tl.CalibrationError, match=message):
        mistake()
