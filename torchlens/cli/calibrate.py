"""``torchlens calibrate``."""

import os
from pathlib import Path

from omegaconf import DictConfig

from torchlens.analysis.difference import diff
from torchlens.cli import settings
from torchlens.cli.inputs import gather
from torchlens.errors import CalibrationError, counted
from torchlens.files import make_folder, protect_inputs
from torchlens.formats.cameras import save_calibration
from torchlens.formats.detections import save_observations


def run(paths: list[Path], config: DictConfig) -> None:
    model, options, out = settings.model(config), settings.options(config), Path(str(config.out))
    inputs = gather(paths, config)
    # Under DDP's own launcher, every process runs all of this, and the first one speaks.
    first = int(os.environ.get("LOCAL_RANK", 0)) == 0
    names, read = ["calibration.json", "report.html", "config.yaml"], list(inputs.files)
    if inputs.photographs:
        names.append("detections.csv")
    if isinstance(config.initial, str):
        read.append(Path(config.initial))
    protect_inputs((out / name for name in names), read)
    make_folder(out)
    if first and inputs.photographs:
        save_observations(inputs.observations, out / "detections.csv")
        total = len(inputs.files or inputs.photographs)
        print(
            f"Found the target in {len(inputs.observations)} of "
            f"{counted(total, 'photograph' if inputs.files else 'rendered photograph')}."
        )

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
    save_calibration(result, out / "calibration.json")
    settings.record(config, out)
    print(result.summary(inputs.truth))
    if inputs.truth is not None:
        gap = diff(inputs.truth, result.camera)
        print(f"Against the true camera, over the image: mean {gap.mean:.3f} px, worst {gap.worst:.3f} px.")
    written = "calibration.json"
    if settings.number(config, "report", bool):
        report.write_report(result, out / "report.html", inputs.photograph(result.observations.names[0]))
        written += " and report.html"
    print(f"Wrote {written} to {out}", flush=True)
