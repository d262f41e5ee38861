import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import torchlens as tl
from tests.cameras import brown_camera, random_camera

RAYS = torch.tensor([[0.3, -0.2, 1.0], [-0.5, 0.1, 1.0], [0.0, 0.0, -1.0]], dtype=torch.float64)


def mixed():
    others = random_camera("fisheye", size=(80, 60)), random_camera("spline", size=(64, 48))
    return [brown_camera((64, 48)), *others, brown_camera((64, 48), k1=0.1), brown_camera((32, 24))]


def test_like_cameras_give_an_ordinary_batch():
    cameras = [brown_camera(k1=k1) for k1 in (-0.1, 0.0, 0.1)]
    batch = default_collate([{"camera": camera} for camera in cameras])["camera"]
    assert type(batch) is tl.Camera
    assert torch.equal(batch.vector(), torch.stack([camera.vector() for camera in cameras]))


def test_a_mixed_batch_does_what_each_camera_does():
    cameras, pixels = mixed(), torch.tensor([[10.0, 20.0], [50.0, 40.0]]).double()
    batch = tl.stack(cameras)
    assert batch.batch_shape == (5,)

    def results(camera, batched):
        rays, places = (RAYS[None], pixels[None]) if batched else (RAYS, pixels)
        changed = camera.crop(2, 1, 30, 20, tied=True).flip(tied=True).resize((15, 10), tied=True)
        depth = changed.backproject(torch.ones(10, 15))
        whole = camera.matrix, camera.contains(places), camera.valid_fraction(), camera.field_of_view().diagonal
        return *camera.project(rays), *camera.unproject(places), *depth, *whole

    together = results(batch, True)
    for row, camera in enumerate(cameras):
        alone = results(camera, False)
        torch.testing.assert_close([each[row] for each in together], list(alone))
        torch.testing.assert_close(results(batch.select(row), False), alone)
        slopes = (torch.autograd.grad(each.sum(), camera.focal, retain_graph=True) for each in (together[0], alone[0]))
        torch.testing.assert_close(*slopes)
    torch.testing.assert_close(batch.select([4, 1, 0, 1]).project(RAYS[None])[0], together[0][[4, 1, 0, 1]])


def test_a_mixed_batch_warps_images_of_one_size():
    cameras, images = mixed(), torch.rand(5, 2, 24, 32)
    with pytest.raises(tl.CalibrationError, match="different image sizes"):
        tl.nn.Undistort(tl.stack(cameras))(images)
    with pytest.raises(tl.CalibrationError, match="select"):
        tl.stack(cameras).vector()
    for output in ("same", "no_border"):
        together = tl.nn.Undistort(tl.stack(cameras).resize((32, 24)), output)(images)[0]
        alone = [tl.nn.Undistort(each.resize((32, 24)), output)(image[None])[0] for each, image in zip(cameras, images)]
        torch.testing.assert_close(together, torch.cat(alone))


def test_cameras_and_poses_come_through_workers():
    cameras, poses = mixed(), [tl.Poses(torch.randn(1, 3), torch.randn(1, 3)) for _ in range(5)]
    ((batch, motions),) = DataLoader(list(zip(cameras, poses)), batch_size=5, num_workers=1)
    assert not any(parameter.requires_grad for parameter in (*batch.parameters(), *motions.parameters()))
    torch.testing.assert_close(batch.project(RAYS[None])[0], torch.stack([each.project(RAYS)[0] for each in cameras]))
    torch.testing.assert_close(motions.matrices, torch.cat([each.matrices for each in poses]))


@pytest.mark.parametrize("items", [[], [1.0], [tl.Poses(torch.zeros(2, 3), torch.zeros(2, 3))]])
def test_what_cannot_be_stacked(items):
    with pytest.raises(tl.CalibrationError):
        tl.stack(items)
