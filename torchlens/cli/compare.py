"""``torchlens compare``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens import report
from torchlens.calibration import SINGLE, CalibrationOptions, as_model, compare
from torchlens.cli import inputs, repeating, settings
from torchlens.errors import CalibrationError
from torchlens.files import protect_inputs


def run(paths: list[Path], config: DictConfig) -> float:
    models = [as_model(each) for each in settings.models(config)]
    out = Path(str(config.out))
    if config.data.holdout:
        raise CalibrationError("compare holds out every view in turn by itself. Drop data.holdout.")
    sources = inputs.camera_sources(paths, config)
    outputs = (out / name for name in ("comparison.csv", "curves.png", "config.yaml"))
    protect_inputs(outputs, [*sources.files, *settings.initial_file(config)])
    dataset = inputs.detect(sources, {SINGLE: CalibrationOptions()}, config)
    comparison = compare(dataset.views[SINGLE], models, **settings.options(config))
    print(comparison.table(), flush=True)
    repeating.record(config, paths, out)
    comparison.write_csv(out / "comparison.csv")
    if not comparison.ranking():
        raise CalibrationError("No model could be fitted.")
    best = comparison[comparison.ranking()[0]]
    for warning in best.result.warnings if best.result else ():
        print(f"Warning for {best.model}: {warning}")
    report.save_figure(report.plot_curves(comparison), out / "curves.png")
    print(f"Wrote comparison.csv and curves.png to {out}")
    return comparison[comparison.ranking("held_out")[0]].held_out
