import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping

import torchlens as tl
from tests.cameras import brown_camera, observe
from torchlens.training import CalibrationData, CalibrationModule, fit, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore::torchlens.CalibrationWarning")
SEEN = observe(brown_camera(), 9)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.4, 3])
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "adam"])
def test_the_loop_itself_converges_from_a_cold_start(optimizer, factor):
    start, data = factor * brown_camera().values()["fx"], CalibrationData(SEEN)
    module, trainer = CalibrationModule(data, "brown", optimizer, initial={"fx": start}), make_trainer()
    assert module.camera().values()["fx"] == pytest.approx(start)
    trainer.fit(module, datamodule=data)
    optimum = tl.calibrate(SEEN, "brown").sse
    assert trainer.callback_metrics["loss"].item() == pytest.approx(optimum, rel=0.01)
    assert module.result().sse == pytest.approx(optimum, rel=0.01)


def test_another_fixed_value_is_refused_on_resuming(tmp_path):
    fit(SEEN, "brown", fixed=["cx"], initial={"cx": 640}, trainer=make_trainer(tmp_path, max_epochs=1))
    with pytest.raises(tl.CalibrationError, match="holds cx at 640, not at 650"):
        fit(SEEN, "brown", fixed=["cx"], initial={"cx": 650}, resume=tmp_path / "logs/version_0/last.ckpt")


def test_a_new_rate_is_obeyed_on_resuming(tmp_path):
    options = {"robust": False, "steps": 2}
    first = fit(SEEN, "brown", "adam", trainer=make_trainer(tmp_path, max_epochs=1), **options)
    resume = tmp_path / "logs/version_0/last.ckpt"
    second = fit(SEEN, "brown", "adam", lr=1e-12, trainer=make_trainer(max_epochs=2), resume=resume, **options)
    torch.testing.assert_close(second.camera.vector(), first.camera.vector())


def test_one_trainer_serves_several_calibrations():
    trainer = make_trainer(max_epochs=12, callbacks=[EarlyStopping("rms", patience=5)])
    for views, holdout in ((SEEN, 0), (SEEN[1:], 0.25), (SEEN[2:], 0), (SEEN[:7], 0.25)):
        result = fit(views, "brown", robust=False, holdout=holdout, trainer=trainer)
        assert ("val_rms" in trainer.callback_metrics) == bool(holdout)
        assert result.sse == pytest.approx(tl.calibrate(result.observations, "brown", robust=False).sse, rel=1e-6)


def test_a_reused_trainer_gives_each_calibration_all_of_its_steps():
    trainer = make_trainer(max_steps=2)
    for count in (1, 2, 3):
        fit(SEEN, "brown", "adam", robust=False, steps=1, trainer=trainer)
        assert trainer.global_step == 2 * count
