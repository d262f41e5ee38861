import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")


def test_a_model_that_fails_gets_a_row_and_the_rest_go_on(tmp_path):
    comparison = tl.compare(
        observe(tl.Camera.from_model("fisheye", (1280, 960), fx=330), 20), ["ma4", "fisheye", "fov"]
    )
    assert comparison.ranking("held_out") == ["fisheye", "fov"]
    assert "degrees off the axis" in comparison["ma4"].error
    comparison.write_csv(tmp_path / "table.csv")
    assert len((tmp_path / "table.csv").read_text().splitlines()) == 4


def test_cross_validation_equals_a_loop_over_folds():
    seen = observe(brown_camera(), 8)
    errors = [
        tl.evaluate(tl.calibrate(seen[[v for v in range(8) if v % 4 != f]], "ma4", robust=False), seen[f::4])
        for f in range(4)
    ]
    assert tl.compare(seen, ["ma4"])["ma4"].held_out == pytest.approx(
        torch.cat(errors).square().mean().sqrt().item(), rel=1e-3
    )
