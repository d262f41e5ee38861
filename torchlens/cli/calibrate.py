"""``torchlens calibrate``."""

import os
from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.calibration import check_choices, with_photographs
from torchlens.cli import settings
from torchlens.cli.inputs import gather
from torchlens.detection import Findings
from torchlens.errors import CalibrationError, counted
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration
from torchlens.formats.detections import save_observations


def run(paths: list[Path], config: DictConfig) -> None:
    model, options, out = settings.model(config), settings.options(config), Path(str(config.out))
    check_choices(model, options)
    inputs = gather(paths, config, model, **options)
    # Under DDP's own launcher, every process runs all of this, and the first one speaks.
    first = int(os.environ.get("LOCAL_RANK", 0)) == 0
    names, read = ["calibration.json", "report.html", "config.yaml"], list(inputs.files)
    if inputs.findings is not None:
        names.append("detections.csv")
    if isinstance(config.initial, str):
        read.append(Path(config.initial))
    protect_inputs((out / name for name in names), read)
    make_folder(out)
    if first and inputs.findings is not None:
        save_observations(inputs.observations, out / "detections.csv")
        print(_found(inputs.findings, rendered=not inputs.files))

    # These take seconds to import, which a mistake above should not wait for.
    from lightning_fabric.utilities.exceptions import MisconfigurationException

    from torchlens import report, training

    try:
        trainer = training.make_trainer(out, **settings.plain(config.trainer))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise CalibrationError(f"The trainer settings cannot be used: {error}") from error
    optimizer = {
        key: settings.number(config.optimizer, key, kind)
        for key, kind in (("lr", float), ("steps", int))
        if key in config.optimizer
    }
    resume = config.resume and str(config.resume)
    result = training.fit(
        inputs.observations,
        model,
        config.optimizer.name,
        holdout=config.data.holdout,
        trainer=trainer,
        resume=resume,
        **optimizer,
        **options,
    )
    if not trainer.is_global_zero:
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
        picture = None if inputs.findings is None else inputs.findings.picture(result.observations.names[0])
        report.write_report(result, out / "report.html", picture)
        written += " and report.html"
    print(f"Wrote {written} to {out}", flush=True)


def _found(findings: Findings, rendered: bool) -> str:
    album, used = findings.album, len(findings.used)
    if album.lengths:
        return f"Using {counted(used, 'view')} of the target."
    noun = "rendered photograph" if rendered else "photograph"
    return f"Found the target in {used} of {counted(len(album.sources), noun)}."
