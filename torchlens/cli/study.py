"""``torchlens study``."""

import math
import statistics
from pathlib import Path

from omegaconf import DictConfig

from torchlens import report
from torchlens.analysis.studies import study
from torchlens.cli import repeating, settings
from torchlens.cli.inputs import DEMO_TARGET
from torchlens.errors import unknown
from torchlens.files import protect_inputs
from torchlens.geometry.camera import Camera
from torchlens.report.study_plots import varied_factors


def _truths(paths: list[Path], config: DictConfig) -> dict[str, Camera]:
    if paths:
        return {str(path): settings.camera(path, config, n) for n, path in enumerate(paths)}
    for name in settings.several(config.true_models):
        if name not in config.lenses:
            raise unknown("true model", name, map(str, config.lenses))
    return {name: _lens(name, config) for name in settings.several(config.true_models)}


def _lens(name: str, config: DictConfig) -> Camera:
    values = settings.plain(config.lenses[name])
    model = settings.named_model(values.pop("model", name))
    size = values.pop("image_size", (1280, 960))
    return Camera.from_model(model, size, **values).resize(settings.plain(config.image_size) or size)


def run(paths: list[Path], config: DictConfig) -> float:
    out = Path(str(config.out))
    names = ("study.csv", "summary.csv", "config.yaml", "by_noise.png", "by_views.png", "by_tilt.png")
    protect_inputs((out / name for name in names), [*paths, *settings.initial_file(config)])
    kinds = {"noise": float, "tilt": float, "views": int, "trials": int, "seed": int}
    factors = {key: settings.number(config, key, kind) for key, kind in kinds.items()}
    if config.get("focus_distances") is not None:
        factors["focus_distances"] = settings.several(settings.number(config, "focus_distances"))
    factors["handheld"] = settings.handheld(config)
    truths = _truths(paths, config)
    models = settings.models(config)
    target = settings.target(config, DEMO_TARGET)
    repeating.record(config, paths, out)
    try:
        result = study(truths, models, target=target, out=out, **factors, **settings.options(config))
    except KeyboardInterrupt:
        print(f"Finished blocks are kept. Run the same command with out={out} to go on.")
        raise
    print(result.table())
    for factor in varied_factors(result) or ["noise"]:
        report.save_figure(report.plot_study(result, factor), out / f"by_{factor}.png")
    print(f"Wrote study.csv, summary.csv and the plots to {out}")
    errors = [row.rms_error for row in result.statistics() if row.quantity == "pixel_error"]
    return math.inf if any(map(math.isnan, errors)) else statistics.fmean(errors)
