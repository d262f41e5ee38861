"""A rig's world frame, from a target on the floor."""

import json

import cv2
import pytest
import torch

import torchlens as tl
from experiments import world
from tests.rigs import pair
from torchlens.cli.main import main

TRUTH = pair(size=(640, 480))
FLOOR = tl.Poses([[0.5, 0.1, 0.2]], [[-0.08, -0.05, 0.5]])


@pytest.fixture(scope="module")
def views():
    return tl.VirtualRig(TRUTH, views=8).observe(0.02)


@pytest.mark.slow
# No camera sees every board, and the coarse rendering leaves some corners 0.3 px off.
@pytest.mark.filterwarnings("ignore:.*(no board was found|rejected as outliers):torchlens.CalibrationWarning")
def test_a_rendered_room():
    assert world.worst_error(seed=0) < 1e-3


def test_a_world_changes_the_coordinates_and_nothing_else(views):
    result = tl.calibrate_rig(views, "brown", robust=False, unit="m")
    floor = tl.VirtualRig(TRUTH, poses=FLOOR, flips=0).observe(0.0)
    placed = result.in_world(floor)
    torch.testing.assert_close(placed.rig.centres, FLOOR.inverse()(TRUTH.centres)[0], atol=1e-3, rtol=0)
    assert placed.rig.unit == "m"
    assert placed.depth_sentence().endswith("in metres.")
    assert tl.report.plot_depth_error(placed).axes[0].get_xlabel() == "distance, in metres"
    assert placed.baseline() == pytest.approx(result.baseline())
    torch.testing.assert_close(placed.depth_error([1.0]).total, result.depth_error([1.0]).total)
    torch.testing.assert_close(tl.evaluate(placed, views), tl.evaluate(result, views))
    torch.testing.assert_close(tl.nn.Rectify(placed.rig).Q, tl.nn.Rectify(result.rig).Q)
    assert (result.in_world(floor, z_up=True).rig.centres[:, 2] > 0).all()

    first, second = TRUTH.names
    with pytest.raises(tl.CalibrationError, match="same place"):
        result.in_world({first: floor[first], second: views[second][:1]})
    with pytest.raises(tl.CalibrationError, match="neither a file nor one of the frames"):
        result.in_world("floor.png")


@pytest.mark.slow
def test_the_command(views, tmp_path, capsys):
    tl.save_observations(views, tmp_path / "views.csv")
    cv2.imwrite(str(tmp_path / "floor.png"), tl.VirtualCamera(TRUTH[0], poses=FLOOR).render(samples=3)[0])
    command = ["rig", str(tmp_path / "views.csv"), "model=brown", "unit=m", "z_up=true", f"out={tmp_path}/out"]
    command += ["target.cols=9", "target.rows=6", "target.spacing=0.025"]
    assert main([*command, "world=missing.png", "report=false"]) == 2
    assert "world" not in json.loads((tmp_path / "out/failed_rig.json").read_text())
    assert main([*command, f"world={tmp_path}/floor.png"]) == 0
    assert "World position" in capsys.readouterr().out
    rig = tl.load_rig(tmp_path / "out/rig.json")
    expected = FLOOR.inverse()(TRUTH.centres)[0] * torch.tensor([1, -1, -1])
    torch.testing.assert_close(rig.centres, expected, atol=2e-3, rtol=0)
    assert (rig.unit, rig.world) == ("m", "z_up")
    assert tl.check(rig, views)


@pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
def test_a_target_of_no_given_size_makes_a_rig_in_squares():
    truth = TRUTH.scaled(40)
    views = tl.VirtualRig(truth, tl.targets.Chessboard(9, 6, 1), views=6).observe(0.1)
    assert tl.calibrate_rig(views, "brown", robust=False).rig.unit == "squares"
