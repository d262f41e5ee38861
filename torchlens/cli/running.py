"""What ``calibrate`` and ``rig`` share: running the fit as the settings describe, and drawing its report."""

import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchlens.cli import process, settings
from torchlens.cli.reporter import Reporter
from torchlens.detection import Findings
from torchlens.errors import counted
from torchlens.progress import working
from torchlens.training.plain import fit_plainly

# What configs/trainer/cpu.yaml says. Any other trainer needs Lightning.
PLAIN_TRAINER = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": 300,
    "enable_checkpointing": True,
    "enable_progress_bar": None,
}
LIGHTNING_GROUPS = ("logger", "callbacks", "scheduler")


class Fitted(NamedTuple):
    result: Any
    held_out: float | None  # as an RMS in pixels


def is_first_process() -> bool:
    """Under DDP's own launcher, every process runs the whole command, and the first one speaks."""
    return int(os.environ.get("LOCAL_RANK", 0)) == 0


def found(findings: Findings, rendered: bool) -> str:
    album, used = findings.album, len(findings.used)
    if album.details:
        return f"Using {counted(used, 'view')} of the target."
    noun = "rendered photograph" if rendered else "photograph"
    return f"Found the target in {used} of {counted(len(album.sources), noun)}."


def _needs_lightning(config: DictConfig) -> bool:
    typed = (each.lstrip("+~") for each in HydraConfig.get().overrides.task)
    return (
        config.optimizer.name != "lm"
        or settings.plain(config.trainer) != PLAIN_TRAINER
        or any(config.get(group) is not None for group in LIGHTNING_GROUPS)
        or any(each.startswith(("trainer=", "trainer.")) for each in typed)
    )


def fit(views: Any, model: Any, config: DictConfig, out: Path, **options: Any) -> Fitted | None:
    """None in every process but the first."""
    holdout, resume = config.data.holdout, config.resume and str(config.resume)
    if _needs_lightning(config):
        with process.importing():
            from torchlens.cli import lightning

        run: Any = lightning.trained_as_set(views, model, config, out, holdout, resume, **options)
        if run is None:
            return None
        result = run.result()
    else:
        with working("Calibrating"):
            result, run = fit_plainly(views, model, out, holdout=holdout, resume=resume, **options)
    # Without a holdout the error costs four more fits, and only a sweep has a use for it.
    is_wanted = holdout or HydraConfig.get().mode == RunMode.MULTIRUN
    held_out = run.held_out_error() if is_wanted else None
    if held_out is not None and not holdout:
        result.notes.append(f"On views held out in four folds: RMS {held_out:.4f} px.")
    return Fitted(result, held_out)


def reporter_for(config: DictConfig) -> Reporter:
    is_alone = HydraConfig.get().mode != RunMode.MULTIRUN and not _needs_lightning(config)
    return Reporter(ahead=settings.number(config, "report", bool) and is_alone)


def finish(result: Any, config: DictConfig, written: Path, reporter: Reporter, picture: Any = None) -> None:
    """Draw the report, if it is wanted, once the answer has been printed."""
    names = written.name
    if settings.number(config, "report", bool):
        sys.stdout.flush()
        with working("Drawing the report"):
            reporter.write(result, written.with_name("report.html"), picture and picture())
        names += " and report.html"
    print(f"Wrote {names} to {written.parent}", flush=True)
