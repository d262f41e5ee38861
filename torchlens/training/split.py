"""Splitting the views into a training set and a validation set."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchlens import calibration
from torchlens.calibration import SINGLE, FrameNames, Job, Match
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.files import natural_order

CameraViews = Observations | Mapping[str, Observations]


def _evenly_spaced(count: int, share: float) -> set[int]:
    held_out = min(max(round(share * count), 1), count - 1) if share else 0
    return {int((n + 0.5) * count / held_out) for n in range(held_out)}


def by_name(views: CameraViews) -> Mapping[str, Observations]:
    return views if isinstance(views, Mapping) else {SINGLE: views}


class Split:
    """Holds out an evenly spaced share of one camera's views, or of a rig's frames.

    Args:
        observations: One camera's views, or a rig's by camera name.
        holdout: The share of the views that is held out for validation.
        match: How a rig's views are grouped into frames, as in ``calibrate_rig``.
    """

    training: Any
    validation: Any

    def __init__(self, observations: CameraViews, holdout: float = 0.0, *, match: Match = None) -> None:
        super().__init__()
        if isinstance(holdout, bool) or not isinstance(holdout, int | float) or not 0 <= holdout < 1:
            raise CalibrationError(f"holdout is the share of views to validate on, from 0 to under 1, not {holdout!r}.")
        self.is_rig = isinstance(observations, Mapping)
        self.frame_names: FrameNames = {}
        if isinstance(observations, Mapping):
            self._split_frames(calibration.common_width(calibration.by_camera(observations)), holdout, match)
            return
        observations, _, self.skipped = calibration.usable_views(
            calibration.common_width({SINGLE: observations})[SINGLE]
        )
        chosen = _evenly_spaced(len(observations), holdout)
        self.training = observations[[n for n in range(len(observations)) if n not in chosen]]
        self.validation = observations[sorted(chosen)] if chosen else None
        self.count = len(self.training)

    def _split_frames(self, views: dict[str, Observations], holdout: float, match: Match) -> None:
        self.frame_names = calibration.match_frames({name: each.names for name, each in views.items()}, match)
        frames = sorted({frame for each in self.frame_names.values() for frame in each.values()}, key=natural_order)
        chosen = {frames[n] for n in _evenly_spaced(len(frames), holdout)}
        self.training, validation = {}, {}
        for name, each in views.items():
            unusable = calibration.usable_views(each)[2] if chosen else {}
            held_out = torch.tensor(
                [self.frame_names[name][view] in chosen and view not in unusable for view in each.names]
            )
            self.training[name] = each[~held_out]
            if held_out.any():
                validation[name] = each[held_out]
        self.validation = validation or None
        self.count = len(frames)


def training_job(data: Split, arguments: Mapping[str, Any]) -> Job:
    """Return the job of calibrating the training views, with the arguments of ``calibrate`` or ``calibrate_rig``."""
    views = by_name(data.training)
    job = Job.create(views, calibration.options_by_camera(list(views), arguments), data.frame_names)
    return job if data.is_rig else job.map_cameras(lambda each: replace(each, skipped={**each.skipped, **data.skipped}))
