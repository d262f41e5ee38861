"""A stage that the solver has never heard of."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera, observe
from torchlens.calibration import CalibrationOptions, Job, prepare
from torchlens.solver import Stage, solve, standard_deviations


class RollingShutter(Stage):
    """Rows are read one after another while the image sways, so that straight columns bow."""

    name, names = "shutter", ("sway",)

    def forward(self, points, values):
        (u, v), (sway,) = points.unbind(1), values.block
        return torch.stack([u + sway * torch.sin(v / 100), v], 1)


@pytest.mark.parametrize(("model", "noise", "tolerance"), [("brown", 0, 1e-8), ("brown", 0.2, 0.05), ("eucm", 0, 1e-8)])
def test_its_true_value_is_recovered(model, noise, tolerance):
    truth = brown_camera() if model == "brown" else tl.Camera.from_model(model, (1280, 960), fx=600)
    seen = observe(truth, noise=noise)
    u, v = seen.image_points.unbind(-1)
    swayed = tl.Observations(seen.target_points, torch.stack([u + 1.5 * (v / 100).sin(), v], -1), seen.image_size)

    problem, state = prepare(Job.for_camera(swayed, CalibrationOptions(model, robust=False))).start
    fit = solve(*problem.adding(RollingShutter(), state, after="camera"))

    assert fit.values["sway"] == pytest.approx(1.5, abs=tolerance)
    assert 0 <= standard_deviations(fit)["sway"] < tolerance
