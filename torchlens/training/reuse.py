"""Letting one Trainer serve several calibrations. Lightning itself takes a second ``fit`` as more of the first."""

import math
import weakref

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

# Each Trainer's own limit_val_batches, while it runs a calibration that has no held-out views.
_LIMITS: "weakref.WeakKeyDictionary[pl.Trainer, int | float]" = weakref.WeakKeyDictionary()


def prepare(trainer: pl.Trainer, is_new: bool, validates: bool) -> None:
    """A new module gets all of the epochs. One that has been trained goes on with the Trainer's count."""
    restore(trainer)
    trainer.should_stop = False
    if not validates:
        _LIMITS[trainer], trainer.limit_val_batches = trainer.limit_val_batches, 0
    if not is_new or trainer.global_step == 0:
        return
    loop = trainer.fit_loop.epoch_loop
    for counter in (trainer.fit_loop.epoch_progress, loop.batch_progress, loop.manual_optimization.optim_step_progress):
        counter.reset()
    loop.automatic_optimization.optim_progress.reset()
    loop._batches_that_stepped = 0
    trainer.callback_metrics.clear()
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, EarlyStopping):
            callback.wait_count, callback.best_score = (
                0,
                torch.tensor(math.inf if callback.mode == "min" else -math.inf),
            )
        elif isinstance(callback, ModelCheckpoint):
            callback._last_global_step_saved = 0


def restore(trainer: pl.Trainer) -> None:
    if trainer in _LIMITS:
        trainer.limit_val_batches = _LIMITS.pop(trainer)
