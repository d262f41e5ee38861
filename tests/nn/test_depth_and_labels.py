import pytest
import torch
from kornia.geometry.depth import warp_frame_depth

import torchlens as tl
from tests.cameras import brown_camera, observe
from tests.rigs import pair

SIZE = (64, 48)
FISHEYE = tl.Camera.from_model("fisheye", SIZE, fx=18, k1=-0.01)
PANORAMA = tl.Camera.from_model("equirectangular", (128, 64))


def rays_of(camera):
    return camera.unproject(camera.pixel_grid())[0].detach()


def wall(camera, normal=(0.0, 0.0, 1.0)):
    """The z of the plane normal . p = 2."""
    rays = rays_of(camera)
    return (2 * rays[..., 2] / (rays @ torch.as_tensor(normal).double()))[None, None]


@pytest.mark.parametrize(
    ("dtype", "kind", "large"),
    [
        (torch.int64, None, 2**60 + 1),
        (torch.int32, None, 20),
        (torch.uint8, "labels", 20),
        (torch.float32, "labels", 20),
    ],
)
def test_labels_are_never_blended(dtype, kind, large):
    labels = torch.where(torch.rand(1, 1, 48, 64) < 0.5, 3, large).to(dtype)
    camera = brown_camera(SIZE, k1=0.3)
    warped, valid = tl.nn.Undistort(camera, fill=99)(labels, kind=kind)
    assert set(warped[valid].tolist()) == {3, large}
    assert set(warped[~valid].tolist()) == {99}
    nearest = tl.nn.Undistort(camera, mode="nearest")((labels == 3).double())[0]
    assert torch.equal(warped == 3, nearest > 0)


def test_photographs_are_still_blended_and_a_fill_must_fit():
    image, layer = (torch.randint(2, (1, 1, 48, 64)) * 100), tl.nn.Undistort(brown_camera(SIZE))
    assert len(layer(image.byte())[0].unique()) > 50
    assert torch.equal(layer(image, kind="image")[0].byte(), layer(image.byte().double())[0].round().byte())
    with pytest.raises(tl.CalibrationError, match="cannot hold"):
        layer(image.byte(), fill=-100)


@pytest.mark.parametrize("hole", [0.0, torch.nan, torch.inf])
def test_no_depth_is_invented_beside_a_hole_or_an_edge(hole):
    depth = torch.full((1, 1, 48, 64), 2.0)
    depth[..., 40:], depth[..., 10:20, 10:20] = 5.0, hole
    warped, valid = tl.nn.Undistort(brown_camera(SIZE))(depth, kind="z", fill=-1)
    assert set(warped[valid].round(decimals=4).tolist()) == {2.0, 5.0}
    assert 90 < (warped == -1).sum() == (~valid).sum() < 140


def test_z_follows_a_rotation_and_a_range_does_not():
    source, target, turn = brown_camera(SIZE), brown_camera(SIZE, k1=0, fx=70, fy=70), [0.1, 0.25, 0.3]
    layer, normal = tl.nn.Warp(source, target, turn), tl.Poses([turn], [[0.0] * 3]).matrices[0, :3, 2].detach()
    z, valid = layer(wall(source), kind="z")
    assert valid.float().mean() > 0.6
    torch.testing.assert_close(z[valid], wall(target, normal)[valid])
    ranges, valid = layer(wall(source) / rays_of(source)[..., 2], kind="range")
    assert ((ranges * rays_of(target)[..., 2] / z)[valid] - 1).abs().median() < 1e-4
    millimetres = layer((wall(source) * 1000).to(torch.uint16), kind="z")[0]
    assert (millimetres.double() - z * 1000).abs().max() < 2


def test_a_rectified_z_is_that_of_the_rectified_camera():
    layer = tl.nn.Rectify(pair(size=SIZE))
    (z, _), (valid, _) = layer(*[torch.full((1, 1, 48, 64), 2.0).double()] * 2, kind="z")
    torch.testing.assert_close(z[valid], wall(layer.targets[0], layer.rotations[0][:, 2].detach())[valid])


def test_a_centred_output():
    camera = brown_camera(SIZE, cx=40, skew=0.5)
    values = tl.nn.Undistort(camera, "centred", image_size=(32, 24)).target.values()
    assert values == pytest.approx({"fx": 25.6, "fy": 25.664, "cx": 15.5, "cy": 11.5, "skew": 0})


@pytest.mark.parametrize("kind", ["z", "range"])
def test_depths_become_points_that_project_to_their_pixels(kind):
    depth = torch.rand(2, 1, 48, 64).double() + 1
    depth[0, 0, 20, :4] = torch.tensor([0, -1, torch.nan, torch.inf])
    points, valid = FISHEYE.backproject(depth.requires_grad_(), kind)
    expected = (depth[:, 0] > 0) & depth[:, 0].isfinite() & ((rays_of(FISHEYE)[..., 2] > 0) | (kind == "range"))
    assert torch.equal(valid, expected)
    assert not points[~valid].any()
    torch.testing.assert_close((points[..., 2] if kind == "z" else points.norm(dim=-1))[valid], depth[:, 0][valid])
    torch.testing.assert_close(FISHEYE.project(points)[0][valid], FISHEYE.pixel_grid().expand(2, -1, -1, -1)[valid])
    assert all(each.isfinite().all() for each in torch.autograd.grad(points.sum(), [depth, FISHEYE.focal]))
    with pytest.raises(tl.CalibrationError, match="camera.resize"):
        FISHEYE.backproject(depth[..., :60])


def test_reproject_matches_kornia_on_a_pinhole():
    camera = tl.Camera.from_model("pinhole", SIZE, fx=60)
    images, depth = torch.rand(2, 3, 48, 64).double(), torch.rand(2, 1, 48, 64).double() + 2
    poses = tl.Poses(torch.randn(2, 3).double() * 0.05, torch.randn(2, 3).double() * 0.1)
    expected = warp_frame_depth(images, depth, poses.matrices, camera.matrix.expand(2, 3, 3))
    inner = warp_frame_depth(torch.ones_like(depth), depth, poses.matrices, camera.matrix.expand(2, 3, 3)) > 0.999999
    for motion in (poses, poses.matrices):
        warped, valid = tl.nn.Reproject()(images, camera, camera, depth, motion)
        assert valid[inner].all()
        torch.testing.assert_close(warped * inner, expected * inner, atol=1e-5, rtol=0)


def test_reproject_between_a_panorama_and_a_fisheye_inside_a_painted_sphere():
    poses = tl.Poses([[0.2, 2.8, 0.1]], [[0.3, 0.1, -0.2]]).requires_grad_(False)
    turned, centre = rays_of(FISHEYE) @ poses.matrices[0, :3, :3].T, poses.translation[0]
    along = turned @ centre
    ranges = (along**2 + 1 - centre @ centre).sqrt() - along
    painting = rays_of(PANORAMA).permute(2, 0, 1)[None]
    images, valid = tl.nn.Reproject("range")(painting, PANORAMA, FISHEYE, ranges, poses)
    assert valid.all()
    errors = (images[0].permute(1, 2, 0) - (centre + ranges[..., None] * turned)).abs().amax(-1)
    # Within half a pixel of a pole there is nothing to blend with. At the seam there is.
    assert errors[images[0, 1].abs() < 0.999].max() < 1e-3


def test_reproject_is_differentiable_in_everything():
    camera = brown_camera((8, 6))

    def synthesis(images, source, target, depth, rotation, translation):
        cameras = camera.with_vector(source), camera.with_vector(target)
        return tl.nn.Reproject()(images, *cameras, depth, tl.Poses(rotation, translation))[0]

    parts = (
        torch.rand(2, 1, 6, 8),
        camera.vector(),
        camera.vector(),
        torch.rand(2, 6, 8) + 2,
        *torch.randn(2, 2, 3) * 0.05,
    )
    assert torch.autograd.gradcheck(
        synthesis, [each.detach().double().requires_grad_() for each in parts], fast_mode=True
    )


def test_a_panorama(tmp_path):
    rays = (
        torch.tensor([[0, 0, 1.0], [1, 0, 0], [0, 1, 1], [0, -1, 0], [0, 0, -1], [0, 0, 0]]).double().requires_grad_()
    )
    pixels, valid = PANORAMA.project(rays)
    assert valid.tolist() == [True] * 5 + [False]
    torch.testing.assert_close(
        pixels[:5], torch.tensor([[63.5, 31.5], [95.5, 31.5], [63.5, 47.5], [63.5, -0.5], [127.5, 31.5]]).double()
    )
    assert torch.autograd.grad(pixels.sum(), rays)[0].isfinite().all()
    torch.testing.assert_close(PANORAMA.project(rays_of(PANORAMA))[0], PANORAMA.pixel_grid())
    assert PANORAMA.unproject([[128.0, 3], [3, -1], [-0.5, 63.5]])[1].tolist() == [False, False, True]
    assert float(PANORAMA.field_of_view().horizontal) == pytest.approx(360)

    image = torch.rand(1, 1, 64, 128).double()
    rolled, valid = tl.nn.Warp(PANORAMA, PANORAMA, [0, torch.pi / 128, 0])(image)
    assert valid.all()
    torch.testing.assert_close(rolled, (image + image.roll(1, -1)) / 2)
    tl.save_camera(PANORAMA, tmp_path / "panorama.json")
    assert torch.equal(rays_of(tl.load_camera(tmp_path / "panorama.json")), rays_of(PANORAMA))
    with pytest.raises(tl.CalibrationError, match="equirectangular"):
        tl.evaluate(PANORAMA, observe(brown_camera((128, 64))))
