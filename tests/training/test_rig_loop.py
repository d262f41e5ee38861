import pytest
import torch

import torchlens as tl
from tests.rigs import BOARD, pair, pose_gaps

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


@pytest.fixture(scope="module")
def views():
    return tl.VirtualRig(pair(), BOARD, views=15, flips=0.3).observe(0.2)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "adam"])
def test_every_optimiser_reaches_the_plain_calls_rig(views, optimizer):
    expected = tl.calibrate_rig(views, "brown", robust=False)
    trainer = tl.training.make_trainer(max_epochs=8)
    result = tl.training.fit(views, "brown", optimizer, robust=False, trainer=trainer)
    assert result.sse == pytest.approx(expected.sse, rel=1e-4)
    assert pose_gaps(expected.rig, result.rig)[0] < 1e-4


@pytest.mark.slow
def test_frames_are_held_out_and_a_checkpoint_resumes(views, tmp_path):
    options = {"model": "brown", "holdout": 0.25}
    first = tl.training.fit(views, trainer=tl.training.make_trainer(tmp_path, max_epochs=1), **options)
    path = tmp_path / "logs/version_0/last.ckpt"
    assert len(first.instants) == 11
    assert float(first.notes[-1].split("RMS ")[1].split()[0]) == pytest.approx(0.2 * 2**0.5, rel=0.15)
    assert {"val_rms", "right.baseline"} <= set(path.with_name("metrics.csv").read_text().split()[0].split(","))
    torch.testing.assert_close(tl.training.rig_from_checkpoint(path).centres, first.rig.centres)
    assert tl.training.fit(views, resume=path, **options).converged
    with pytest.raises(tl.CalibrationError, match="rig_from_checkpoint"):
        tl.training.camera_from_checkpoint(path)


@pytest.mark.slow
def test_two_processes_share_the_frames(views):
    trainer = tl.training.make_trainer(devices=2, strategy="ddp_spawn")
    result = tl.training.fit(views, "brown", target_warp="points", trainer=trainer)
    assert result.sse == pytest.approx(tl.calibrate_rig(views, "brown", target_warp="points").sse, rel=1e-5)
