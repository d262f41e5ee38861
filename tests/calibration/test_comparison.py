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


def test_cross_validation_equals_leaving_out_each_view():
    seen = observe(brown_camera(), 8)
    errors = [
        tl.evaluate(tl.calibrate(seen[[v for v in range(8) if v != out]], "ma4", robust=False), seen[[out]])
        for out in range(8)
    ]
    assert tl.compare(seen, ["ma4"])["ma4"].held_out == pytest.approx(
        torch.cat(errors).square().mean().sqrt().item(), rel=1e-3
    )


class Power(tl.models.Distortion):
    def __init__(self, power):
        super().__init__([0.0], names=["k"])
        self.power = power

    def forward(self, xy):
        return xy * (1 + self.coefficients[0] * xy.square().sum(-1, keepdim=True) ** self.power)


def test_two_models_of_one_class_each_get_a_row():
    seen = observe(tl.Camera.from_model("ma4", (1280, 960), fx=1000, k1=-0.2), 8)
    assert tl.compare(seen, [Power(2), Power(1), "ma4", "ma4"]).ranking("held_out")[::2] == ["Power #2", "Power"]


def test_auto_and_compare_give_one_score():
    seen = observe(brown_camera(), 8)
    scores = {each.model: each.held_out_rms for each in tl.calibrate(seen).candidates}
    assert tl.compare(seen, ["brown"])["brown"].held_out == pytest.approx(scores["brown"], rel=1e-3)
