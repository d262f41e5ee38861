"""A scene in map coordinates behaves as the same scene does near the origin."""

import copy

import numpy as np
import pycolmap
import pytest
import torch

import torchlens as tl
from tests.reconstructions import small_scene

UTM = torch.tensor([500_000.25, 5_400_000.5, 310.0], dtype=torch.float64)
NEAR = small_scene()
FAR_POSES = (NEAR.poses @ tl.Poses(torch.zeros(1, 3).double(), -UTM[None])).copy()
FAR_POINTS = NEAR.points.detach() + UTM


def far_scene(**options):
    cameras, index = copy.deepcopy(NEAR.shared_cameras), NEAR.camera_index
    return tl.Scene(cameras, FAR_POSES, NEAR.names, FAR_POINTS, NEAR.tracks, camera_index=index, **options)


@pytest.fixture
def model(tmp_path):
    return tl.save_scene(far_scene(origin=[0, 0, 0]), tmp_path / "model")


def worst(scene):
    return scene()[0].norm(dim=-1).max().item()


def test_a_near_scene_keeps_its_coordinates():
    assert NEAR.origin.tolist() == [0, 0, 0]
    assert "origin" not in NEAR.state_dict()


def test_float32_and_a_step_of_adam_do_no_harm(model):
    for scene in (tl.load_scene(model), far_scene()):
        torch.testing.assert_close(scene.points + scene.origin, FAR_POINTS, rtol=0, atol=1e-8)
        assert worst(scene.float()) < 1e-3
        assert scene.origin.dtype == torch.float64
        optimizer = torch.optim.Adam(scene.parameters(), lr=1e-5)
        scene()[0].square().sum().backward()
        optimizer.step()
        assert 0 < worst(scene) < 0.1


def test_an_unchanged_scene_is_saved_as_it_was(model, tmp_path):
    again = tl.save_scene(tl.load_scene(model).float(), tmp_path / "again")
    assert [path.name for path in model.iterdir() if path.read_bytes() != (again / path.name).read_bytes()] == []


@pytest.mark.parametrize("format", ["colmap", "colmap_text", "nerfstudio"])
def test_saving_restores_the_coordinates(model, tmp_path, format):
    scene = tl.load_scene(model).float()
    with torch.no_grad():
        scene.points += 1e-4
        scene.poses.rotation += 1e-5
    path = tl.save_scene(scene, tmp_path / "moved", format)
    again = tl.load_scene(path)
    torch.testing.assert_close(again.points + again.origin, FAR_POINTS + 1e-4, rtol=0, atol=1e-6)
    centres = FAR_POSES.inverse().translation.detach()
    torch.testing.assert_close(again.poses.inverse().translation + again.origin, centres, rtol=0, atol=1e-4)
    if format != "nerfstudio":
        images = sorted(pycolmap.Reconstruction(path).images.items())
        np.testing.assert_allclose([image.projection_center() for _, image in images], centres, rtol=0, atol=1e-4)


def test_a_state_in_the_worlds_coordinates_and_one_with_an_origin_both_load():
    world, shifted = far_scene(origin=[0, 0, 0]), far_scene()
    scene = far_scene().float()
    scene.load_state_dict(world.state_dict())
    assert worst(scene) < 1e-3
    scene = copy.deepcopy(world)
    scene.load_state_dict(shifted.state_dict())
    torch.testing.assert_close(scene.points + scene.origin, FAR_POINTS, rtol=0, atol=1e-8)
