"""``torchlens calibrate``."""

from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.calibration import check_choices, with_photographs
from torchlens.cli import running, settings
from torchlens.cli.inputs import gather
from torchlens.cli.reporter import Reporter
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration
from torchlens.formats.detections import save_observations


def run(paths: list[Path], config: DictConfig) -> float | None:
    with running.reporter_for(config) as reporter:
        return _calibrate(paths, config, reporter)


def _calibrate(paths: list[Path], config: DictConfig, reporter: Reporter) -> float | None:
    model, options, out = settings.model(config), settings.options(config), Path(str(config.out))
    check_choices(model, options)
    inputs = gather(paths, config, model, **options)
    names = ["calibration.json", "report.html", "config.yaml"]
    if inputs.findings is not None:
        names.append("detections.csv")
    protect_inputs((out / name for name in names), [*inputs.files, *settings.initial_file(config)])
    make_folder(out)
    if running.is_first_process() and inputs.findings is not None:
        save_observations(inputs.observations, out / "detections.csv")
        print(running.found(inputs.findings, rendered=not inputs.files), flush=True)

    fitted = running.fit(inputs.observations, model, config, out, **options)
    if fitted is None:
        return None
    result = fitted.result
    if inputs.findings is not None:
        with_photographs(result, inputs.findings)
    save_calibration(result, out / "calibration.json")
    settings.record(config, out)
    print(result.summary(inputs.truth))
    if inputs.truth is not None:
        gap = diff(inputs.truth, result.camera)
        print(f"Against the true camera, over the image: mean {gap.mean:.3f} px, worst {gap.worst:.3f} px.")
    picture = inputs.findings and partial(inputs.findings.picture, result.observations.names[0])
    running.finish(result, config, out / "calibration.json", reporter, picture)
    return fitted.held_out
