"""The lenses that ``auto`` tries, and which of them it prefers."""

import functools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration import fitting
from torchlens.calibration.choice.validation import FOLDS, ViewEquations, chance, clearly_lower, held_out
from torchlens.calibration.setup import Setup
from torchlens.calibration.start import Sketch, adopt
from torchlens.calibration.trust import find_folds, undetermined
from torchlens.calibration.unfolding import unfold
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.geometry.opencv import holds
from torchlens.models.catalog import Model
from torchlens.solver import ROUGH, Fit, covariance

# Degrees off the axis. Within the first, wide models only repeat the narrow ones; past the second, the richest wide
# one has enough to go on; past the third, narrow ones have no chance.
NARROW, RICH, WIDE = 30.0, 55.0, 75.0
# What a lens has to make up on held-out views, in units of chance, if it has a fault, or if OpenCV cannot hold it.
FAULTY, FOREIGN = 25.0, 6.0
FOLDS_IN_IMAGE, CURLS = "folds in the image", "curls beyond the points"
UNDETERMINED = "has parameters that the points do not determine"
# With many points, chance is small beside all that no model captures, such as the waves in a sheet of paper. So a fault
# costs a share of the error too, and most if it puts the image's corners at stake.
FAULT_SHARES = {FOLDS_IN_IMAGE: 0.2, CURLS: 0.2, UNDETERMINED: 0.06}


@functools.cache
def _candidates() -> tuple[list[Model], list[Model], list[Model]]:
    """Among equally simple ones, the more widely supported come first."""
    narrow = [Model("pinhole"), *(Model("radial", terms=n) for n in (1, 2)), Model("radial", terms=2, tangential=True)]
    narrow += [Model(name) for name in ("brown", "opencv8", "opencv12")]
    wide = [Model("fisheye"), Model("eucm"), Model("double_sphere"), Model("unified", terms=2, tangential=True)]
    return narrow, wide, [Model("fisheye624")]


def model_like(camera: Camera) -> Model | None:
    """The candidate that a camera is of."""
    for model in (*candidates(WIDE - 1), Model("spline")):
        if (model.projection.kind, model.distortion.names) == (camera.projection.kind, camera.distortion.names):
            return model
    return None


def candidates(widest: float) -> list[Model]:
    with torch.inference_mode(False), torch.device("cpu"):
        narrow, wide, rich = _candidates()
    groups = ((narrow, widest < WIDE), (wide, widest > NARROW), (rich, widest > RICH))
    return [model for models, suits in groups if suits for model in models]


class Entry(NamedTuple):
    setup: Setup
    fit: Fit
    errors: Tensor  # squared, of each held-out view
    fault: str  # completes "it ...", or is empty
    in_opencv: bool

    @property
    def parameters(self) -> int:
        return len(self.fit.problem.layout.columns)

    def clearly_beats(self, other: "Entry", unit: float) -> bool:
        fault = self.fault or (UNDETERMINED if self.setup.model.distortion.free_form else "")
        handicap, share = 0.0, FAULT_SHARES.get(fault, 0.0) - FAULT_SHARES.get(other.fault, 0.0)
        if share > 0 or self.setup.model.distortion.free_form:
            handicap = max(FAULTY, max(share, FAULT_SHARES[UNDETERMINED]) * float(other.errors.sum()) / unit)
        if other.in_opencv and not self.in_opencv:
            handicap += FOREIGN
        return clearly_lower(self.errors, other.errors, unit, self.parameters - other.parameters, handicap)


def is_determined(fit: Fit) -> bool:
    """Whether the points pin each of the camera's parameters down."""
    std = fit.problem.layout.named(covariance(fit).diagonal(0, 1, 2).sqrt())
    return set(undetermined(fit, std)).isdisjoint(fit.problem.camera.names)


def entry(setup: Setup, sketch: Sketch) -> Entry | None:
    """None if the fit is no camera, or folds among the points."""
    setup.check()
    fit = fitting.best_fit(adopt(setup, sketch), ROUGH / 10, 40)
    if not fitting.is_camera(fit):
        return None
    fit, folds = unfold(fit, True) if setup.options.monotonic else (fit, find_folds(fit.problem, fit.state))
    if folds.in_data or not fitting.is_camera(fit):
        return None
    fault = ""
    if folds.in_lit_image:
        fault = FOLDS_IN_IMAGE
    elif folds.curls(setup.image_size):
        fault = CURLS
    elif not is_determined(fit):
        fault = UNDETERMINED
    errors = ViewEquations.of(fit.problem, fit.state).held_out() if len(setup.views.u[0]) >= FOLDS else held_out(fit)
    camera = fit.problem.camera_at(fit.state.shared[0])
    return Entry(setup, fit, errors, fault, holds(camera.distortion, camera.projection))


class Field(NamedTuple):
    """The candidates that fitted, in order of preference, and the names of those that fold among the points."""

    entries: list[Entry]
    folding: list[str]

    @classmethod
    def of(cls, setup: Setup, sketch: Sketch) -> "Field":
        field, failure = cls([], []), None
        for model in candidates(setup.views.widest(sketch.state)):
            try:
                field = field.joined(replace(setup, model=model), sketch)
            except CalibrationError as error:
                failure = failure or error
        if not field.entries:
            raise failure or CalibrationError("No model fits these views without folding. Check the points' numbering.")
        return field

    def joined(self, setup: Setup, sketch: Sketch) -> "Field":
        if (new := entry(setup, sketch)) is None:
            return Field(self.entries, [*self.folding, setup.model.name])
        entries = sorted(
            [*self.entries, new],
            key=lambda each: (FAULT_SHARES.get(each.fault, 0), not each.in_opencv, each.parameters),
        )
        return Field(entries, self.folding)

    @property
    def closest(self) -> Entry:
        return min(self.entries, key=lambda each: float(each.errors.sum()))

    def unit(self) -> float:
        return chance(self.closest.fit)

    def chosen(self) -> Entry:
        """The most preferred that no other clearly beats. The closest can never be beaten, so there is always one."""
        unit = self.unit()
        return next(each for each in self.entries if not any(o.clearly_beats(each, unit) for o in self.entries))
