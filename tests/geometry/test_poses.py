import copy

import cv2
import numpy as np
import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, random_camera


def random_poses(count, distance=0.0):
    shift = torch.randn(count, 3).double() * 0.2 + torch.tensor([0, 0, distance])
    return tl.Poses(torch.randn(count, 3).double() * (0.4 if distance else 1.5), shift).requires_grad_(False)


def test_each_pose_moves_its_own_image_of_points():
    poses, points = random_poses(4), torch.randn(4, 4, 5, 3).double()
    expected = [own @ matrix[:3, :3].T + matrix[:3, 3] for own, matrix in zip(points, poses.matrices)]
    torch.testing.assert_close(poses(points), torch.stack(expected))
    torch.testing.assert_close(poses(points[:1])[0], expected[0])
    assert poses[0](points).shape == points.shape
    with pytest.raises(tl.CalibrationError, match="4 poses"):
        poses(points[:3])


@pytest.mark.parametrize(("scale", "message"), [([1.02] * 3, "scales"), ([1, 1, -1], "mirror"), ([0, 0, 0], "scales")])
def test_a_matrix_that_is_no_rotation_is_refused(scale, message):
    matrices = random_poses(2).matrices
    assert (
        len(tl.Poses.from_matrices(matrices.round(decimals=3))) == len(tl.Poses.from_matrices(matrices.bfloat16())) == 2
    )
    matrices[1, :3, :3] *= torch.tensor(scale)
    with pytest.raises(tl.CalibrationError, match=message):
        tl.Poses.from_matrices(matrices)
    with pytest.raises(tl.CalibrationError, match=message):
        tl.nn.Warp(brown_camera(), brown_camera(), matrices[1, :3, :3])


def test_inverse_and_composition_are_those_of_matrices_and_stay_frozen():
    first, second = random_poses(3), random_poses(1)
    torch.testing.assert_close((first @ second.inverse()).matrices, first.matrices @ second.matrices.inverse())
    for made in (first @ second, first.inverse(), first[1:], first.copy()):
        assert not made.matrices.requires_grad


def test_poses_follow_a_parameter():
    model = torch.nn.Module()
    model.matrices = torch.nn.Parameter(random_poses(2).matrices)
    model.poses = tl.Poses.from_matrices(model.matrices)
    twin = copy.deepcopy(model.float())
    twin.matrices.data.copy_(random_poses(2).matrices)
    torch.testing.assert_close(twin.poses.matrices, twin.matrices)
    torch.testing.assert_close(model.poses.matrices, model.matrices)


def scene(camera, count=8, points=60, flat=False, noise=0.5, distance=3.0):
    truth, cloud = random_poses(count, distance), torch.rand(count, points, 3).double() - 0.5
    cloud[..., 2] *= not flat
    pixels = camera.project(truth(cloud))[0].detach()
    return truth, cloud, pixels + noise * torch.randn_like(pixels)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "flat", "distance"), [(60, False, 3), (60, True, 3), (6, False, 3), (20, True, 12)])
def test_solve_pose_reaches_opencvs_optimum(points, flat, distance):
    camera = tl.Camera.from_model("pinhole", (1280, 960), fx=1000)
    truth, cloud, pixels = scene(camera, 20, points, flat, distance=distance)
    poses, valid = tl.solve_pose(camera, cloud, pixels)
    assert valid.all()
    costs = (camera.project(poses(cloud))[0] - pixels).square().sum((1, 2))
    K, criteria, same = camera.to_opencv()[0], (cv2.TERM_CRITERIA_COUNT, 200, 0), 0
    for row, (own, seen) in enumerate(zip(cloud.numpy(), pixels.numpy())):
        start = (each[row].numpy().copy()[:, None] for each in (truth.rotation, truth.translation))
        _, *theirs = cv2.solvePnP(own, seen, K, None, *start, useExtrinsicGuess=True)
        theirs = cv2.solvePnPRefineLM(own, seen, K, None, *theirs, criteria)
        cost = np.square(cv2.projectPoints(own, *theirs, K, None)[0][:, 0] - seen).sum()
        assert costs[row] <= cost * (1 + 1e-8)
        same += torch.allclose(poses.matrices[row], tl.Poses(*(each[None] for each in theirs)).matrices[0], atol=1e-4)
    # A distant plane has a second optimum, which the noise can make the better one.
    assert same >= (15 if distance > 3 else 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brown", "fisheye", "spline", "forward_only", "panorama", "mixed"])
def test_solve_pose_survives_half_of_the_points_being_wrong(name):
    if name == "mixed":
        camera = tl.stack([random_camera(model) for model in ("brown", "eucm") * 4])
    else:
        camera = tl.Camera.from_model("equirectangular", (2000, 1000)) if name == "panorama" else random_camera(name)
    _, cloud, pixels = scene(camera, distance=2.0)
    clean = tl.solve_pose(camera, cloud[:, ::2], pixels[:, ::2], robust=False)[0]
    pixels[:, 1::2] += torch.randn(8, 30, 2).sign() * (15 + 200 * torch.rand(8, 30, 2))
    for threshold in (None, 4.0):
        poses, valid = tl.solve_pose(camera, cloud, pixels, threshold=threshold)
        assert valid.all()
        torch.testing.assert_close(poses.matrices, clean.matrices, atol=1e-6, rtol=0)


def test_solve_pose_has_the_gradients_of_the_optimum():
    camera = brown_camera()
    _, cloud, pixels = scene(camera, 2, 12)
    pixels[:, 0] += 80

    def solved(vector, cloud, pixels):
        return tl.solve_pose(camera.with_vector(vector), cloud, pixels * 1000)[0].matrices

    inputs = [each.detach().requires_grad_() for each in (camera.vector(), cloud, pixels / 1000)]
    assert torch.autograd.gradcheck(solved, inputs, eps=1e-5, fast_mode=True)
    assert not torch.autograd.grad(solved(*inputs).sum(), inputs[2])[0][:, 0].any()


def test_a_pose_with_no_answer_is_masked_and_spoils_nothing():
    camera = brown_camera()
    truth, cloud, _ = scene(camera, 5, 20)
    cloud[1, :, 1:] = 0
    pixels = camera.project(truth(cloud))[0].detach()
    pixels[2], pixels[3, 3:], pixels[0, 0] = torch.rand(20, 2) * 900, torch.nan, torch.nan
    seen = (torch.arange(5) < 4)[:, None].expand(5, 20)
    poses, valid = tl.solve_pose(camera, cloud, pixels.requires_grad_(), seen)
    assert valid.tolist() == [True, False, False, False, False]
    torch.testing.assert_close(poses.matrices, torch.cat([truth.matrices[:1], torch.eye(4).expand(4, 4, 4)]))
    assert all(each.isfinite().all() for each in torch.autograd.grad(poses.matrices.sum(), [pixels, camera.focal]))
    with pytest.raises(tl.CalibrationError, match="at least 4"):
        tl.solve_pose(camera, cloud[:, :3], pixels[:, :3])


def test_solve_pose_in_float32_inference_far_from_the_origin():
    camera = brown_camera().float()
    truth, cloud, pixels = scene(camera, 1, 4, flat=True, noise=0)
    with torch.inference_mode(), torch.autocast("cpu"):
        poses, valid = tl.solve_pose(camera, cloud[0].float() + 100, pixels[0].float())
    assert valid.tolist() == [True]
    assert poses.rotation.dtype == torch.float32
    torch.testing.assert_close(poses.rotation.double(), truth.rotation, atol=1e-3, rtol=0)
