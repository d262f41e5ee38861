"""The LightningDataModule."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torchlens.errors import TERMINATED
from torchlens.training.split import Split


class CalibrationData(Split, pl.LightningDataModule):
    """The views of a calibration, as a Lightning data module. An epoch is one batch, with all of a process's views.

    Args:
        observations: One camera's views, or a rig's by camera name.
        holdout: The share of the views, or of a rig's frames, that is held out for validation. They are evenly spaced.
        match: How a rig's views are grouped into frames, as in ``calibrate_rig``.

    Raises:
        CalibrationError: If ``holdout`` is not from 0 to under 1.
    """

    def train_dataloader(self) -> "_Batches":
        """Return a loader of the numbers of the views that this process works on."""
        rank, size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return _Batches(torch.arange(self.count)[rank::size])

    def val_dataloader(self) -> "_Batches":
        return _Batches() if self.validation is None else _Batches(self.validation)

    def on_exception(self, exception: BaseException) -> None:
        """Give SIGTERM its usual exit status. Lightning's own is 0, which tells a scheduler that the job succeeded.

        Args:
            exception: What ends the training.
        """
        if isinstance(exception, SIGTERMException):
            exception.code = TERMINATED


class _Batches:
    """A loader of ready batches. Lightning would take a plain list for a list of loaders."""

    def __init__(self, *batches: Any) -> None:
        self.batches = batches

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)
