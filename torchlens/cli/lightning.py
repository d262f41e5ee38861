"""A Trainer with its loggers, callbacks and scheduler, from the settings. Importing this takes seconds."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, ListConfig, open_dict
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from torchlens.cli import settings
from torchlens.errors import CalibrationError
from torchlens.training.data import CalibrationData
from torchlens.training.loop import make_trainer, train
from torchlens.training.module import CalibrationModule


def _instantiate(node: Any, kind: type, group: str) -> list[Any]:
    """Return the objects of one ``_target_``, of a list of them, or of a mapping of them by name."""
    if node is None:
        return []
    if isinstance(node, ListConfig):
        return [made for each in node for made in _instantiate(each, kind, group)]
    if not isinstance(node, DictConfig):
        raise CalibrationError(f"Each of {group} needs a _target_, but it holds {node!r}.")
    if "_target_" not in node:
        return [made for each in node.values() for made in _instantiate(each, kind, group)]
    try:
        made = settings.build(node)
    except CalibrationError as error:
        if "Neither `tensorboard`" in str(error):
            raise CalibrationError("TensorBoard is not installed. Install torchlens-calib[tensorboard].") from error
        raise CalibrationError(f"{node._target_} cannot be made: {error}") from error
    if not isinstance(made, kind):
        raise CalibrationError(f"{node._target_} is not a {kind.__name__} of pytorch_lightning, as {group} needs.")
    if isinstance(made, TensorBoardLogger) and os.path.expandvars(made.save_dir) != made.save_dir:
        raise CalibrationError(
            f"Lightning's TensorBoard logger takes the $ in {made.save_dir} for a variable. Rename it."
        )
    return [made]


def _trainer(config: DictConfig, out: Path) -> pl.Trainer:
    rest = config.trainer.copy()
    with open_dict(rest):
        own_callbacks = rest.pop("callbacks", None)
        own_logger = None
        if not isinstance(rest.get("logger"), bool):
            own_logger = rest.pop("logger", None)
        rest.pop("_target_", None)
        if (device := settings.device(config)).type == "cuda" and rest.get("accelerator") == "cpu":
            rest.accelerator = "cuda"
            rest.devices = [device.index] if rest.get("devices", 1) == 1 else rest.devices
    loggers = [
        *_instantiate(config.get("logger"), Logger, "logger"),
        *_instantiate(own_logger, Logger, "trainer.logger"),
    ]
    callbacks = _instantiate(config.get("callbacks"), pl.Callback, "callbacks")
    callbacks += _instantiate(own_callbacks, pl.Callback, "trainer.callbacks")
    try:
        return make_trainer(out, loggers=loggers, callbacks=callbacks, **settings.build(rest))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise CalibrationError(f"The trainer settings cannot be used: {error}") from error


def train_as_configured(
    data: CalibrationData, arguments: Mapping[str, Any], config: DictConfig, out: Path, resume: str | None
) -> CalibrationModule | None:
    """Return the trained module in the first process, and None in every other."""
    kinds = {"lr": float, "steps": int}
    options = {key: settings.number(config.optimizer, key, kinds[key]) for key in kinds if key in config.optimizer}
    if config.get("scheduler") is not None:
        if not isinstance(config.scheduler, DictConfig) or "_target_" not in config.scheduler:
            raise CalibrationError("scheduler needs a _target_, such as torch.optim.lr_scheduler.StepLR.")
        options["scheduler"] = settings.build(config.scheduler, _partial_=True)
    trainer = _trainer(config, out)
    try:
        module = train(data, {**arguments, **options, "optimizer": config.optimizer.name}, trainer, resume)
    except MisconfigurationException as error:
        raise CalibrationError(f"The trainer settings cannot be used: {error}") from error
    except RuntimeError as error:
        if not str(error).startswith("Early stopping conditioned on"):
            raise
        raise CalibrationError(str(error)) from error
    return module if trainer.is_global_zero else None
