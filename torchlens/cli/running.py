"""What ``calibrate`` and ``rig`` share: handing the fit to the trainer that the settings describe."""

import os
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchlens.cli import settings
from torchlens.detection import Findings
from torchlens.errors import CalibrationError, counted


def is_first_process() -> bool:
    """Under DDP's own launcher, every process runs the whole command, and the first one speaks."""
    return int(os.environ.get("LOCAL_RANK", 0)) == 0


def found(findings: Findings, rendered: bool) -> str:
    album, used = findings.album, len(findings.used)
    if album.details:
        return f"Using {counted(used, 'view')} of the target."
    noun = "rendered photograph" if rendered else "photograph"
    return f"Found the target in {used} of {counted(len(album.sources), noun)}."


def fit(views: Any, model: Any, config: DictConfig, out: Path, **options: Any) -> Any:
    """The result, or None in every process but the first."""
    # These take seconds to import, which an earlier mistake should not wait for.
    from lightning_fabric.utilities.exceptions import MisconfigurationException

    from torchlens import training

    try:
        trainer = training.make_trainer(out, **settings.plain(config.trainer))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise CalibrationError(f"The trainer settings cannot be used: {error}") from error
    kinds = {"lr": float, "steps": int}
    options |= {key: settings.number(config.optimizer, key, kinds[key]) for key in kinds if key in config.optimizer}
    options |= {"holdout": config.data.holdout, "resume": config.resume and str(config.resume)}
    result = training.fit(views, model, config.optimizer.name, trainer=trainer, **options)
    return result if trainer.is_global_zero else None
