"""The hand-held virtual camera."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera
from tests.rigs import pair

NONE = dict.fromkeys(("bend", "offsets", "flex", "shear", "focus", "stabiliser"), 0.0)


def only(**sizes):
    return tl.Handheld(**NONE | sizes)


def test_it_has_the_poses_of_the_steady_camera_and_repeats_from_its_seed():
    steady, first, second = (tl.VirtualCamera(brown_camera(), handheld=each) for each in (False, True, True))
    assert torch.equal(steady.poses.matrices, first.poses.matrices)
    assert torch.equal(first.observe(0.1).image_points, second.observe(0.1).image_points)
    torch.testing.assert_close(
        tl.VirtualCamera(brown_camera(), handheld=only()).observe().image_points, steady.observe().image_points
    )


def test_the_focus_and_the_stabiliser_move_by_their_sizes():
    camera = brown_camera()
    steady = tl.VirtualCamera(camera, views=300).observe().image_points - camera.centre.detach()

    def pixels(**sizes):
        return (
            tl.VirtualCamera(camera, views=300, handheld=only(**sizes)).observe().image_points - camera.centre.detach()
        )

    scales = pixels(focus=0.002).norm(dim=(1, 2)) / steady.norm(dim=(1, 2))
    assert scales.std().item() == pytest.approx(0.002, rel=0.15)
    assert (pixels(stabiliser=0.001) - steady)[:, 0].std().item() == pytest.approx(1.28, rel=0.15)


@pytest.mark.slow
def test_photographs_show_what_is_observed():
    camera = tl.Camera.from_model("ma4", (480, 360), fx=420, k1=-0.2)
    virtual = tl.VirtualCamera(camera, views=2, handheld=tl.Handheld(bend=0.03, flex=0.02, offsets=0, stabiliser=0.01))
    found = tl.detect(virtual.render(), virtual.target).image_points
    assert torch.cdist(found, virtual.observe().image_points).amin(-1).mean() < 0.1
    assert torch.cdist(found, tl.VirtualCamera(camera, views=2).observe().image_points).amin(-1).mean() > 1


def test_the_cameras_of_a_rig_see_one_board():
    virtual = tl.VirtualRig(pair(), views=6, handheld=only(flex=0.02))
    pixels = torch.stack([each.observe().image_points for each in virtual.cameras.values()])[:, virtual.visible.all(0)]
    points, _ = virtual.rig.triangulate(pixels.flatten(1, 2))
    torch.testing.assert_close(virtual.rig.project(points)[0], pixels.flatten(1, 2), atol=1e-6, rtol=0)


def test_a_study_shows_that_the_noise_alone_understates_it():
    def ratio(**options):
        study = tl.analysis.study(brown_camera(), noise=0.1, views=12, trials=40, handheld=only(flex=0.005), **options)
        row = next(each for each in study.statistics() if each.quantity == "fx")
        return row.spread / row.predicted_spread

    assert 0.6 < ratio() < 1.4 < ratio(uncertainty="noise")


@pytest.mark.parametrize(
    "make", [lambda: tl.Handheld(flex=-1), lambda: tl.VirtualCamera(brown_camera(), handheld="yes")]
)
def test_wrong_sizes_are_named(make):
    with pytest.raises(tl.CalibrationError, match="handheld"):
        make()
