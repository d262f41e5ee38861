"""Views for training and for validation."""

from collections.abc import Mapping
from typing import Any

import torch

from torchlens.calibration import rigs, usable
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.files import natural_order


def _evenly(count: int, share: float) -> set[int]:
    held = min(max(round(share * count), 1), count - 1) if share else 0
    return {int((n + 0.5) * count / held) for n in range(held)}


class Split:
    """Holds out an evenly spaced share of the views.

    A rig's ``observations`` are by camera name, and are paired by ``match`` as in ``calibrate_rig``. Whole instants
    are then held out.
    """

    training: Any
    validation: Any

    def __init__(
        self, observations: Observations | Mapping[str, Observations], holdout: float = 0.0, *, match: rigs.Match = None
    ) -> None:
        super().__init__()
        if isinstance(holdout, bool) or not isinstance(holdout, int | float) or not 0 <= holdout < 1:
            raise CalibrationError(f"holdout is the share of views to validate on, from 0 to under 1, not {holdout!r}.")
        self.is_rig = isinstance(observations, Mapping)
        if isinstance(observations, Mapping):
            self._split_instants(rigs.one_width(observations), holdout, match)
            return
        observations, _, self.skipped = usable(observations.detach())
        chosen = _evenly(len(observations), holdout)
        self.training = observations[[n for n in range(len(observations)) if n not in chosen]]
        self.validation = observations[sorted(chosen)] if chosen else None
        self.count = len(self.training)

    def _split_instants(self, views: dict[str, Observations], holdout: float, match: rigs.Match) -> None:
        self.instants = rigs.matched(views, {}, match)
        labels = sorted({label for own in self.instants.values() for label in own.values()}, key=natural_order)
        chosen, self.training, validation = {labels[n] for n in _evenly(len(labels), holdout)}, {}, {}
        for name, own in views.items():
            short = usable(own)[2] if chosen else {}
            held = torch.tensor([self.instants[name][view] in chosen and view not in short for view in own.names])
            self.training[name] = own[~held]
            if held.any():
                validation[name] = own[held]
        self.validation, self.count = validation or None, len(labels)
