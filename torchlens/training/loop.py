"""Running the module under a Trainer that suits a calibration."""

import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger

from torchlens.calibration import announce
from torchlens.calibration.choice import model_like
from torchlens.data.observations import Observations
from torchlens.files import PathLike
from torchlens.geometry.camera import Camera
from torchlens.solver import MAX_ITERATIONS
from torchlens.training import checkpoints
from torchlens.training.data import CalibrationData
from torchlens.training.module import CalibrationModule

# Advice meant for networks on GPUs, which a one-batch calibration would otherwise print on every run.
_IRRELEVANT = (
    ".*GPU available but not used",
    ".*srun. command is available",
    ".*dirpath has changed",
    ".*LeafSpec",
    ".*callbacks used to create the checkpoint",
    ".*You're resuming from a checkpoint that ended before the epoch ended",
)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            _hush()
            yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


def _hush() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _IRRELEVANT:
        warnings.filterwarnings("ignore", pattern)


class _QuietWorkers(pl.Callback):
    """Spawned processes do not inherit the filters."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _hush()

    def __getstate__(self) -> dict[str, Any]:
        return {"spawned": True}


def make_trainer(out: PathLike | None = None, **settings: Any) -> pl.Trainer:
    """A CPU Trainer with a progress bar on terminals. ``settings`` are the Trainer's own, and win.

    With ``out``, it writes metrics.csv and last.ckpt to a new folder ``out/logs/version_N``.
    """
    callbacks: list[pl.Callback] = [_QuietWorkers(), *settings.pop("callbacks", [])]
    if (bar := settings.pop("enable_progress_bar", None)) is None:
        bar = sys.stdout.isatty()
    callbacks += [TQDMProgressBar()] if bar else []
    logger = None if out is None else CSVLogger(Path(out), name="logs")
    if logger is not None and settings.get("enable_checkpointing", True):
        callbacks.append(
            ModelCheckpoint(logger.log_dir, "last", enable_version_counter=False, save_on_train_epoch_end=True)
        )
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "max_epochs": MAX_ITERATIONS,
        "logger": logger or False,
        "enable_checkpointing": logger is not None,
        "enable_model_summary": False,
        "log_every_n_steps": 1,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
    }
    with _quiet():
        return pl.Trainer(callbacks=callbacks, enable_progress_bar=bar, **defaults | settings)


def fit(
    observations: Observations | Mapping[str, Observations],
    model: Any = "auto",
    optimizer: str = "lm",
    *,
    holdout: float = 0.0,
    trainer: pl.Trainer | None = None,
    resume: PathLike | None = None,
    **options: Any,
) -> Any:
    """``calibrate`` through Lightning, or ``calibrate_rig`` if the observations are by camera name.

    ``options`` are ``CalibrationModule``'s, and ``resume`` is a checkpoint.
    """
    stored, fingerprint = (None, None) if resume is None else checkpoints.read(resume)
    data = CalibrationData(observations, holdout, match=options.pop("match", None))
    module = CalibrationModule(data, model, optimizer, **options)
    if (
        isinstance(stored, Camera)
        and not data.is_rig
        and fingerprint != module.fingerprint
        and module.subject.plan.automatic
    ):
        # Under another release, auto may have chosen otherwise. The run goes on with what it chose then.
        decided = {name: options.get(name) or False for name in ("target_warp", "pupil")}
        module = CalibrationModule(data, model_like(stored) or model, optimizer, **options | decided)
    with _quiet():
        (trainer or make_trainer()).fit(
            module, datamodule=data, ckpt_path=None if resume is None else Path(resume), weights_only=True
        )
    return announce(module.result())
