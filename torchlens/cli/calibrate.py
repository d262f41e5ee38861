"""``torchlens calibrate``."""

from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.calibration import check_choices, with_photographs
from torchlens.cli import running, settings
from torchlens.cli.inputs import gather
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration
from torchlens.formats.detections import save_observations


def run(paths: list[Path], config: DictConfig) -> None:
    model, options, out = settings.model(config), settings.options(config), Path(str(config.out))
    check_choices(model, options)
    inputs = gather(paths, config, model, **options)
    names, read = ["calibration.json", "report.html", "config.yaml"], list(inputs.files)
    if inputs.findings is not None:
        names.append("detections.csv")
    if isinstance(config.initial, str):
        read.append(Path(config.initial))
    protect_inputs((out / name for name in names), read)
    make_folder(out)
    if running.is_first_process() and inputs.findings is not None:
        save_observations(inputs.observations, out / "detections.csv")
        print(running.found(inputs.findings, rendered=not inputs.files))

    result = running.fit(inputs.observations, model, config, out, **options)
    if result is None:
        return
    if inputs.findings is not None:
        with_photographs(result, inputs.findings)
    save_calibration(result, out / "calibration.json")
    settings.record(config, out)
    print(result.summary(inputs.truth))
    if inputs.truth is not None:
        gap = diff(inputs.truth, result.camera)
        print(f"Against the true camera, over the image: mean {gap.mean:.3f} px, worst {gap.worst:.3f} px.")
    written = "calibration.json"
    if settings.number(config, "report", bool):
        from torchlens import report

        picture = None if inputs.findings is None else inputs.findings.picture(result.observations.names[0])
        report.write_report(result, out / "report.html", picture)
        written += " and report.html"
    print(f"Wrote {written} to {out}", flush=True)
