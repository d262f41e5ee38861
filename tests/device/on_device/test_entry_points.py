"""Every public entry point gives the CPU's result on a device, under the settings that researchers use."""

import copy
import functools

import pytest
import torch

import torchlens as tl
from tests.calibration.lines.test_lines import marked_lines
from tests.cameras import brown_camera, observe, random_camera
from tests.reconstructions import small_scene
from tests.rigs import BOARD, cloud, pair, trio

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
SMALL = brown_camera((48, 36))
CAMERA = brown_camera((640, 480))
VIEWS = observe(CAMERA, 6)
RIG_VIEWS = tl.VirtualRig(pair(), BOARD, views=6, flips=0.3).observe(0.2)
RIG = trio()
POINTS = cloud()
IMAGES = torch.linspace(0, 1, 2 * 36 * 48).view(2, 1, 36, 48).sin()
MOTION = tl.Poses([[0.02, 0.1, -0.3], [0.2, 0, 0.1]], [[0.1, 0, 0.2], [0, 0.05, 0.1]])
FAR = tl.Poses([[0.3, -0.2, 0.1]], [[40.0, -25, 3]])
FAR_POINTS = FAR.inverse()(POINTS)[0].detach()
PRINTED = tl.VirtualCamera(brown_camera((240, 180)), tl.targets.Chessboard(5, 4), views=3, fill=0.6).render(samples=2)
SMALL_RIG = pair(size=(48, 36))
FOCUSED = [brown_camera((64, 48), fx=fx, fy=fx) for fx in (50, 52)]
MODELS = {name: random_camera(name, size=(640, 480)) for name in tl.models.NAMES}
SCENE = small_scene()
LINES = torch.stack([torch.from_numpy(line) for line in marked_lines(CAMERA, 12)])
CASES = {}


def case(function):
    """Register ``function(on)``, where ``on(value, dtype)`` copies a value to the device."""
    CASES[function.__name__] = function
    return function


def rays(camera):
    return camera.unproject(camera.pixel_grid(5, 4))[0]


@case
def far_origin_in_float32(on):
    return on(CAMERA, torch.float32).project(on(FAR, torch.float32)(on(FAR_POINTS, torch.float32)))


@case
def poses_in_float32(on):
    poses = on(MOTION, torch.float32)
    composed = tl.Poses.from_matrices((poses.inverse() @ poses[0] @ poses).matrices)
    return on(CAMERA, torch.float32).project(composed(on(POINTS, torch.float32)))


@case
def triangulate_in_float32(on):
    rig = on(RIG, torch.float32)
    points, valid = rig.triangulate(*rig.project(on(POINTS, torch.float32)))
    return rig.project(points)[0], valid, rig.select(["b", "c"]).centres


@case
def derived_cameras(on):
    camera = on(CAMERA)
    changed = camera.resize((320, 240), tied=True).crop(4, 2, 200, 100).flip().rotate90()
    mixed = tl.stack([camera, on(MODELS["eucm"]), camera], learnable=True)
    return rays(changed), mixed[1:].project(on(POINTS)[None]), mixed.valid_fraction(), *camera.field_of_view()


@case
def focus_settings(on):
    return rays(tl.Camera.from_focus_settings([on(each) for each in FOCUSED], [5, 1]).at_focus(2))


@case
def warps_twice_in_float32(on):
    camera, images = on(SMALL, torch.float32).requires_grad_(False), on(IMAGES)
    layers = [
        tl.nn.Undistort(camera, "keep_all"),
        tl.nn.Distort(camera),
        tl.nn.Warp(camera, camera, rotation=[0.05, 0.1, 0.3]),
    ]
    return [100 * layer(images)[0] for layer in layers for _ in range(2)]


@case
def rectify_and_reproject_in_float32(on):
    camera, images = on(SMALL, torch.float32), on(IMAGES)
    rectify = tl.nn.Rectify(on(SMALL_RIG, torch.float32))
    made = tl.nn.Reproject()(images, camera, camera, images + 2, on(MOTION, torch.float32))[0]
    return 100 * made, 100 * rectify(images, images)[0][0], rectify.Q, camera.backproject(images + 2)


@case
def kornia(on):
    torch.manual_seed(0)
    augmented = tl.nn.RandomLensDistortion({"k1": (0.05, 0.05)}, p=1)(on(IMAGES))
    return augmented, rays(tl.nn.from_kornia(tl.nn.to_kornia(on(MODELS["fisheye"].with_values({"skew": 0})))))


@case
def straight_lines(on):
    lines = on(LINES)
    camera = tl.calibrate_lines(list(lines), "ma4", 500, image_size=(640, 480)).camera
    ids = on(torch.arange(len(lines)).repeat_interleave(lines.shape[1]))
    return camera.vector(), tl.nn.Straightness()(camera, lines.flatten(0, 1), ids)[0].abs()


@case
def solve_pose(on):
    camera, points = on(CAMERA), on(POINTS)
    pixels = camera.project(on(MOTION)(points))[0].detach()
    pixels[:, :5] += 30
    return tl.solve_pose(camera, points.expand(2, -1, -1), pixels)[0].matrices


@case
def calibrate_with_defaults(on):
    result = tl.calibrate(on(VIEWS))
    assert result.summary()
    assert result.next_views(1)
    return result.camera.vector(), result.uncertainty()[0], tl.evaluate(result, on(VIEWS)), result.reproject()


@case
def calibrate_with_every_correction(on):
    result = tl.calibrate(on(VIEWS), "radial", target_warp="points", pupil=True, monotonic=True, max_iterations=5)
    return result.camera.vector(), result.camera_at(1.0).vector()


@case
def calibrate_a_spline(on):
    return tl.calibrate(on(VIEWS), tl.models.Model("spline", nodes=(5, 4)), robust=False).residuals


@case
def calibrate_a_rig(on):
    views = {name: on(own) for name, own in RIG_VIEWS.items()}
    result = tl.calibrate_rig(views, "radial")
    assert result.summary()
    return result.rig.centres, result.depth_error([1.0]).total, result.upright().centres


@case
def compare_and_check(on):
    comparison = tl.compare(on(VIEWS), ["pinhole", "radial"])
    return comparison["radial"].result.camera.vector(), torch.tensor(
        bool(tl.check(on(CAMERA), on(VIEWS[:4]))), device="cpu"
    )


@case
def calibrate_as_a_layer(on):
    views = on(VIEWS)
    corners = views.image_points.clone().requires_grad_()
    camera, _ = tl.nn.Calibrate("ma4")(tl.Observations(views.target_points, corners, (640, 480)))
    return torch.autograd.grad(camera.focal.sum(), corners)


@case
def analysis(on):
    camera = on(CAMERA)
    fitted = tl.analysis.approximate(camera, "fisheye").camera
    staged = tl.analysis.fit_in_stages(on(VIEWS), stages=[["a2"]])
    figures = [
        tl.analysis.diff(camera, fitted).mean,
        float(len(str(staged)) > 0),
        float(bool(tl.analysis.decompose(camera))),
    ]
    return rays(fitted), tl.analysis.calibrate_trials(on(VIEWS), 2, "ma4").rms, torch.tensor(figures, device="cpu")


@case
def study(on):
    records = tl.analysis.study(on(CAMERA), "ma4", trials=2, views=4).records
    return torch.tensor([each.estimate for each in records], device="cpu")


@case
def virtual_cameras(on):
    camera = on(SMALL)
    bulge = on(POINTS)[0] * 1e-3
    virtual = tl.VirtualCamera(
        camera, views=2, target_shape=lambda points: points + bulge * points[..., :1], handheld=True
    )
    images = virtual.render(samples=1, noise=0)
    frames = virtual.video(8).observe(0.1).image_points
    by_offsets = tl.VirtualCamera(camera, on(POINTS), poses=on(MOTION), target_shape=on(POINTS) * 1e-3).observe(0)
    rig = tl.VirtualRig(on(SMALL_RIG), BOARD, views=2).observe(0.1)["left"]
    return (
        virtual.observe(0.1).image_points,
        torch.from_numpy(images[0]),
        frames,
        by_offsets.image_points,
        rig.image_points,
    )


@case
def from_rays(on):
    pixels = on(CAMERA).pixel_grid(8, 6)
    field = on(CAMERA).unproject(pixels)[0].detach().requires_grad_()
    camera = tl.Camera.from_rays(field, pixels, "eucm", (640, 480))
    return camera.vector(), torch.autograd.grad(camera.focal.sum(), field)


@case
def scenes_in_float32(on):
    scene = on(SCENE, torch.float32)
    residuals, valid = scene()
    return residuals, valid, scene.cameras.project(scene.poses(scene.points))[0]


@case
def photographs(on):
    return tl.calibrate_photos(PRINTED, model="pinhole", initial={"fx": 200}).camera.vector()


def flattened(value):
    if isinstance(value, torch.Tensor):
        return [value.detach().cpu()]
    return [tensor for each in value for tensor in flattened(each)]


def mover(device):
    def on(value, dtype=None):
        moved = copy.deepcopy(value).to(device)
        return moved if dtype is None else moved.to(dtype)

    return on


@functools.cache
def on_the_cpu(name):
    return flattened(CASES[name](mover("cpu")))


def assert_same(found, name):
    tolerance = 1e-3 if "float32" in name or name == "kornia" else 1e-5
    torch.testing.assert_close(flattened(found), on_the_cpu(name), atol=tolerance, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_under_tf32_and_deterministic_algorithms(name, device, request):
    on_the_cpu(name)
    request.getfixturevalue("research_settings")
    assert_same(CASES[name](mover(device)), name)


@pytest.mark.parametrize("name", CASES)
def test_as_the_default_device(name, device):
    on_the_cpu(name)
    torch.set_default_device(device)
    try:
        found = CASES[name](mover(device))
    finally:
        torch.set_default_device(None)
    assert_same(found, name)


def test_what_is_made_from_numbers_is_on_the_default_device(device):
    with torch.device(device):
        made = [
            tl.Camera([[50, 0, 30], [0, 50, 20], [0, 0, 1]], (64, 48), tl.models.create("brown", [0.1, 0, 0, 0, 0])),
            tl.Camera.from_opencv([[50, 0, 30], [0, 50, 20], [0, 0, 1]], [0.1, 0, 0, 0], (64, 48)),
            *(tl.Camera.from_model(name, (64, 48), fx=50) for name in tl.models.NAMES),
        ]
        points = tl.Poses([[0, 0, 0.1]], [[0, 0, 1]])([[0.1, 0, 0]])
        assert {camera.project(points)[0].device for camera in made} == {device}


@pytest.mark.parametrize("name", tl.models.NAMES)
def test_every_model_with_its_masks_and_gradients(name, device):
    points = torch.cat([torch.randn(300, 3) * torch.tensor([1, 1, 0.7]), torch.tensor([[0, 0, 0], [1, torch.nan, 1]])])
    results = []
    for on in (mover("cpu"), mover(device)):
        camera = on(MODELS[name])
        rays(camera).sum().backward()
        results.append([rays(camera), camera.focal.grad, camera.requires_grad_(False).project(on(points).double())])
    torch.testing.assert_close(*map(flattened, results))


def test_files_and_reports(device, tmp_path):
    result = tl.calibrate(VIEWS.to(device), "radial", robust=False)
    with torch.device(device):
        tl.save_calibration(result, tmp_path / "result.json")
        tl.save_observations(result.observations, tmp_path / "views.csv")
        tl.save_camera(tl.convert_camera(result.camera, "kalibr").camera, tmp_path / "camchain.yaml", "kalibr")
        tl.save_rig(mover(device)(RIG), tmp_path / "rig.json")
        tl.save_scene(mover(device)(SCENE), tmp_path / "scene")
        assert tl.load_scene(tmp_path / "scene").names == SCENE.names
        tl.report.write_report(result, tmp_path / "report.html")
        assert tl.load_camera(tmp_path / "result.json").values() == result.camera.values()
        assert tl.load_rig(tmp_path / "rig.json").names == RIG.names
        assert tl.load_observations(tmp_path / "views.csv").point_count == VIEWS.point_count
