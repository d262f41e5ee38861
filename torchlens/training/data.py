"""Views for training and for validation."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch

from torchlens.calibration import usable
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError


class CalibrationData(pl.LightningDataModule):
    """Holds out an evenly spaced share of the views. An epoch is one batch: all of a process's views."""

    def __init__(self, observations: Observations, holdout: float = 0.0) -> None:
        super().__init__()
        if isinstance(holdout, bool) or not isinstance(holdout, int | float) or not 0 <= holdout < 1:
            raise CalibrationError(f"holdout is the share of views to validate on, from 0 to under 1, not {holdout!r}.")
        observations, _, self.skipped = usable(observations.detach())
        count = len(observations)
        held = min(max(round(holdout * count), 1), count - 1) if holdout else 0
        chosen = {int((n + 0.5) * count / held) for n in range(held)}
        self.training = observations[[n for n in range(count) if n not in chosen]]
        self.validation = observations[sorted(chosen)] if chosen else None

    def train_dataloader(self) -> "_Batches":
        """The numbers of the views that this process works on."""
        rank, size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return _Batches(torch.arange(len(self.training))[rank::size])

    def val_dataloader(self) -> "_Batches":
        return _Batches() if self.validation is None else _Batches(self.validation)


class _Batches:
    """A loader of ready batches. Lightning would take a plain list for a list of loaders."""

    def __init__(self, *batches: Any) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
