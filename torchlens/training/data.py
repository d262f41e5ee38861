"""The LightningDataModule."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch

from torchlens.training.split import Split


class CalibrationData(Split, pl.LightningDataModule):
    """Holds out an evenly spaced share of the views. An epoch is one batch: all of a process's views.

    A rig's ``observations`` are by camera name, and are paired by ``match`` as in ``calibrate_rig``. Whole frames
    are then held out, or given to a process.
    """

    def train_dataloader(self) -> "_Batches":
        """The numbers of the views that this process works on."""
        rank, size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return _Batches(torch.arange(self.count)[rank::size])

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
