import kornia
import pytest
import torch
from kornia.augmentation import AugmentationSequential, RandomAffine, RandomHorizontalFlip
from kornia.geometry.vector import Vector3
from packaging.version import Version

import torchlens as tl
from tests.cameras import brown_camera, pixel_gap


@pytest.mark.parametrize("p", [1.0, 0.5])
def test_keypoints_masks_and_boxes_move_with_the_image(p):
    images, masks = torch.zeros(2, 6, 1, 120, 160)
    images[..., 18:23, 28:33] = 1
    masks[..., 18:23, 28:33] = 7
    keypoints, boxes = (
        torch.tensor([30.0, 20.0]).repeat(6, 1, 1),
        torch.tensor([28.0, 18, 32, 22]).repeat(6, 1, 1),
    )
    lens = tl.nn.RandomLensDistortion({"k1": (0.08, 0.2)}, p=p)
    augment = AugmentationSequential(
        lens, RandomHorizontalFlip(p=0.5), data_keys=["input", "mask", "keypoints", "bbox_xyxy"]
    )
    outputs = augment(images, masks, keypoints, boxes)
    grid = torch.stack(torch.meshgrid(torch.arange(160), torch.arange(120), indexing="xy"), -1)
    for picture, tolerance in zip(outputs, (0.1, 0.6)):
        centroid = (picture[:, 0, ..., None] * grid).sum((1, 2)) / picture.sum((1, 2, 3))[:, None]
        torch.testing.assert_close(centroid, outputs[2][:, 0], atol=tolerance, rtol=0)
    assert outputs[1].unique().tolist() == [0, 7]
    assert (outputs[2][:, 0, 1] - 20).abs().max() > 1
    torch.testing.assert_close(outputs[3].view(6, 2, 2).mean(1), outputs[2][:, 0], atol=0.2, rtol=0)
    restored = augment.inverse(*outputs)
    torch.testing.assert_close(restored[2], keypoints, atol=1e-3, rtol=0)
    assert restored[0][:, 0, 20, 30].min() > 0.95


@pytest.mark.parametrize(
    "camera",
    [
        brown_camera(),
        tl.Camera.from_model("fisheye", (640, 480), fx=300, k1=0.02),
        tl.Camera.from_model("pinhole", (640, 480), fx=300),
    ],
)
def test_cameras_go_to_kornia_and_back(camera):
    points = torch.rand(5, 3, dtype=torch.float64) + torch.tensor([-0.5, -0.5, 1])
    theirs = tl.nn.to_kornia(camera)
    assert pixel_gap(camera, tl.nn.from_kornia(theirs)) < 1e-9
    if Version(kornia.__version__) < Version("0.9.2") and camera.distortion.names:
        pytest.skip("an older kornia holds these coefficients, but cannot project with them")
    torch.testing.assert_close(theirs.project(Vector3(points)).data, camera.project(points)[0], atol=1e-4, rtol=0)


def test_pinhole_camera_with_coefficients():
    intrinsics = torch.eye(4)[None].double()
    intrinsics[0, :3, :3] = brown_camera().matrix.detach()
    theirs = kornia.geometry.PinholeCamera(
        intrinsics, torch.eye(4)[None].double(), torch.tensor([960]), torch.tensor([1280])
    )
    ours = tl.nn.from_kornia(theirs, brown_camera().to_opencv()[1])
    assert pixel_gap(brown_camera(), ours.select(0)) < 1e-9
    with pytest.raises(tl.CalibrationError, match="skew"):
        tl.nn.to_kornia(brown_camera(skew=1))


def grid_of_keypoints(count):
    return torch.cartesian_prod(torch.linspace(0, 79, 5), torch.linspace(0, 59, 5)).repeat(count, 1, 1)


@pytest.mark.parametrize(
    ("model", "values"), [("fisheye", {"k1": 0.02}), ("unified", {"xi": 0.7}), ("eucm", {"alpha": 0.6})]
)
def test_a_random_lens_has_its_models_projection_and_leaves_the_other_samples(model, values):
    lens = tl.nn.RandomLensDistortion({name: (value, value) for name, value in values.items()}, model)
    augment = AugmentationSequential(lens, data_keys=["input", "keypoints"])
    images, keypoints = torch.rand(8, 1, 60, 80), grid_of_keypoints(8)
    outputs = augment(images, keypoints)
    chosen = lens._params["batch_prob"] > 0.5
    assert 0 < chosen.sum() < 8
    scale = tl.Camera.from_model(model, (80, 60), fx=1, **values).projection.axis_scale().item()
    camera = tl.Camera.from_model(model, (80, 60), fx=50 / scale, **values)
    expected = camera.project(tl.Camera.from_model("pinhole", (80, 60), fx=50).unproject(keypoints[chosen])[0])[0]
    torch.testing.assert_close(outputs[1][chosen], expected.float(), atol=1e-3, rtol=0)
    restored = augment.inverse(*outputs)
    torch.testing.assert_close(restored[1], keypoints, atol=1e-3, rtol=0)
    assert torch.equal(outputs[0][~chosen], images[~chosen])
    assert torch.equal(restored[0][~chosen], images[~chosen])


def test_a_lost_keypoint_stays_lost_and_masks_get_the_chosen_fill():
    lens = tl.nn.RandomLensDistortion({"k1": (-0.5, -0.5)}, p=1, mask_fill=255)  # It folds before the corners.
    shrink = RandomAffine(0, scale=(0.5, 0.5), p=1)
    inputs = torch.rand(1, 1, 60, 80), torch.zeros(1, 1, 60, 80), grid_of_keypoints(1), torch.tensor([[[0.0, 0, 2, 2]]])
    keys = ["input", "mask", "keypoints", "bbox_xyxy"]
    _, masks, *_ = AugmentationSequential(lens, data_keys=keys)(*inputs)
    assert (masks[0, 0, 0, 0], masks[0, 0, 30, 40], masks.unique().tolist()) == (255, 0, [0, 255])
    *_, keypoints, boxes = AugmentationSequential(lens, shrink, data_keys=keys)(*inputs)
    assert keypoints[0, 0].isnan().all()
    assert keypoints[0, 12].tolist() == pytest.approx([39.5, 29.5])
    assert boxes.isnan().all()
