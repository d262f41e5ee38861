"""What is to be calibrated: the user's input, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration.screening import usable
from torchlens.calibration.setup import ModelLike, Options, Setup, as_model
from torchlens.calibration.target_shape import TargetShape
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.models.catalog import Model
from torchlens.solver import Views

# Pixels further outside the image than this share of its size mean that the size is wrong.
OUTSIDE_MARGIN = 0.05
SHAPE_VIEWS = 4


@dataclass(frozen=True)
class Plan:
    """Steps that learn something, such as the model, return a new plan.

    Attributes:
        observations: The usable views, in the order of ``setup.views``.
        automatic: The model is ours to choose. Until ``begin`` has done so, ``setup`` holds a stand-in.
        rivals: Other setups that might fit as well as the chosen one, each with values to start from.
        skipped: The other views, and why each is left out.
        surveyed: The start came from the survey, so it needs no second opinion.
        placed: Views of unknown origin have been put where they best suit the target's shape.
    """

    observations: Observations
    setup: Setup
    automatic: bool
    skipped: Mapping[str, str]
    notes: tuple[str, ...] = ()
    surveyed: bool = False
    placed: bool = False
    rivals: tuple[tuple[Setup, Mapping[str, float]], ...] = ()

    @classmethod
    @torch.no_grad()
    def of(cls, observations: Observations, model: ModelLike = "auto", **options: Any) -> "Plan":
        chosen = None if isinstance(model, str) and model == "auto" else as_model(model)
        if chosen is None and isinstance(initial := options.get("initial"), Camera):
            chosen = Model(initial.distortion, initial.projection)
        observations, views, skipped = usable(observations)
        checked = Options.of(chosen, observations.image_size, **options)
        _check_size(observations)
        if checked.target_warp and not observations.origin_known.any():
            raise CalibrationError(
                "target_warp needs views in which it is known which part of the target is in view, and there are none. "
                "Add photographs of the whole board, or drop target_warp."
            )
        shape = TargetShape.of(views.views(observations.origin_known)) if checked.target_warp else None
        setup = Setup(
            chosen or Model("pinhole"),
            views,
            observations.image_size,
            checked,
            shape,
            bool(checked.pupil),
            checked.target_warp == "points",
        )
        setup.check()
        return cls(observations, setup, chosen is None, skipped)

    def but(self, **changes: Any) -> "Plan":
        return replace(self, **changes)

    def possible_shape(self) -> TargetShape | None:
        """The target's shape, unfitted. It takes views of known origin."""
        known = self.observations.origin_known
        return TargetShape.of(self.setup.views.views(known)) if known.sum() >= min(len(known), SHAPE_VIEWS) else None

    def placing(self, observations: Observations) -> "Plan":
        """With the same views, some of which have been moved on the target."""
        return self.but(observations=observations, setup=replace(self.setup, views=Views.of(observations)), placed=True)

    def keeping(self, good: Tensor, reason: str) -> "Plan":
        """With only the views ``good``. The others are skipped for that reason."""
        dropped = {name: reason for name, kept in zip(self.observations.names, good.tolist()) if not kept}
        setup = replace(self.setup, views=self.setup.views.views(good))
        return self.but(observations=self.observations[good], setup=setup, skipped={**self.skipped, **dropped})


def _check_size(observations: Observations) -> None:
    pixels, size = (
        observations.image_points.detach(),
        observations.image_points.new_tensor(observations.image_size),
    )
    outside = ((pixels / size - 0.5).abs() > 0.5 + OUTSIDE_MARGIN).sum()
    # A few wild points are outliers; more than that is a wrong size.
    if outside > 0.05 * observations.seen.sum():
        u, v = pixels.amax((0, 1)).tolist()
        raise CalibrationError(
            f"{int(outside)} points lie outside the image of {size[0]:.0f} x {size[1]:.0f}: they reach u = {u:.0f} and "
            f"v = {v:.0f}. image_size is (width, height)."
        )
