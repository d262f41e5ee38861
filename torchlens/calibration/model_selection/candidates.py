"""The candidate lens models of ``auto``, and the order in which it prefers them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchlens.calibration.initialization import InitialGuess, Start, best_fit, is_physical, starts_from_guess
from torchlens.calibration.model_selection.cross_validation import (
    cross_validate,
    effective_variance,
    is_significantly_lower,
    suits_leave_one_out,
)
from torchlens.calibration.monotonicity import Folds, enforce_monotonicity, find_folds
from torchlens.calibration.options import built_in_model
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.uncertainty import is_camera_determined
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.geometry.opencv import is_opencv_model
from torchlens.models.catalog import Model
from torchlens.solver import COARSE, Fit


@dataclass(frozen=True)
class CandidateOptions:
    """Which models are tried, and what counts against one. Angles are the largest field angle of a point, in degrees.

    Attributes:
        min_wide_angle: Below this, the wide-angle models only repeat the perspective ones.
        min_rich_angle: From this on, the points can determine ``fisheye624``.
        max_perspective_angle: Beyond this, no perspective model fits.
        non_opencv_penalty: The further gain, in effective variances, that a model needs if OpenCV does not have it.
        defect_penalty: The same for a model with a defect, and for the spline.
        undetermined_share: With many points the variance is small beside all that no model captures, such as waves
            in the paper. So a model with undetermined parameters must also remove this share of the squared error.
        extrapolation_share: The same for a model that folds or diverges, which puts the image's corners at risk.
        hopeless_share: A candidate is not fitted to the end if its cost will exceed the flexible model's by this share.
    """

    min_wide_angle: float = 30.0
    min_rich_angle: float = 55.0
    max_perspective_angle: float = 75.0
    non_opencv_penalty: float = 6.0
    defect_penalty: float = 25.0
    undetermined_share: float = 0.06
    extrapolation_share: float = 0.2
    hopeless_share: float = 0.02


CANDIDATES = CandidateOptions()
FOLDS, DIVERGES, UNDETERMINED = "folds in the image", "diverges when extrapolated", "has undetermined parameters"
_DEFECT_SHARES = {"": 0.0, UNDETERMINED: CANDIDATES.undetermined_share} | dict.fromkeys(
    (FOLDS, DIVERGES), CANDIDATES.extrapolation_share
)


def candidate_models(field_angle: float) -> list[Model]:
    """Return the models for points that reach this angle.

    Of equally simple ones, the more widely supported is first.
    """
    models = []
    if field_angle < CANDIDATES.max_perspective_angle:
        models += [built_in_model("pinhole"), built_in_model("radial", terms=1), built_in_model("radial", terms=2)]
        models += [
            built_in_model("radial", terms=2, tangential=True),
            *map(built_in_model, ("brown", "opencv8", "opencv12")),
        ]
    if field_angle > CANDIDATES.min_wide_angle:
        models += [
            *map(built_in_model, ("fisheye", "eucm", "double_sphere")),
            built_in_model("unified", terms=2, tangential=True),
        ]
    if field_angle > CANDIDATES.min_rich_angle:
        models.append(built_in_model("fisheye624"))
    return models


def flexible_model(field_angle: float) -> Model:
    """Return one model that can follow almost any lens, from telephoto to fisheye, up to this angle."""
    if field_angle > CANDIDATES.min_rich_angle:
        return built_in_model("fisheye624")
    return built_in_model("radial", projection="stereographic", terms=3, tangential=True)


def candidate_like(camera: Camera) -> Model | None:
    """Return the candidate model that a camera is an instance of."""
    for model in (*candidate_models(CANDIDATES.max_perspective_angle - 1), built_in_model("spline")):
        if (model.projection.kind, model.distortion.names) == (camera.projection.kind, camera.distortion.names):
            return model
    return None


def goal_for(flexible: Fit) -> float:
    """Return the cost that a candidate must be able to reach, given the fit of the flexible model."""
    return flexible.cost * (1 + CANDIDATES.hopeless_share)


class Candidate(NamedTuple):
    setup: ModelSetup
    fit: Fit
    errors: Tensor  # from cross_validate
    defect: str  # empty if it has none
    in_opencv: bool

    @classmethod
    def from_guess(cls, setup: ModelSetup, guess: InitialGuess, goal: float = math.inf) -> "Candidate | None":
        """Fit and score one model. Return None if the fit is no camera, or folds among the points.

        A fit that cannot reach the cost ``goal`` stops early, since it has no chance of being selected.
        """
        setup.check()
        starts = starts_from_guess(setup, guess, goal)
        if not suits_leave_one_out(starts[0].problem):  # Many views of many points determine the offsets by themselves.
            starts = [Start(problem.freeing(problem.layout.columns), state) for problem, state in starts]
        fit = best_fit(starts, COARSE / 3, 40, goal)
        if not is_physical(fit):
            return None
        fit, folds = (
            enforce_monotonicity(fit, True) if setup.options.monotonic else (fit, find_folds(fit.problem, fit.state))
        )
        if folds.in_data or not is_physical(fit):
            return None
        errors = cross_validate(fit)
        if not fit.converged:  # The first-order score assumes an optimum that the fit may never reach.
            errors = errors * max(float(fit.equations.view_costs.sum() / errors.sum()), 1.0)
        return cls.from_fit(setup, fit, errors, folds)

    @classmethod
    def from_fit(cls, setup: ModelSetup, fit: Fit, errors: Tensor, folds: Folds | None = None) -> "Candidate | None":
        """Find the defects of a scored fit. Return None if it folds among the points."""
        folds = folds or find_folds(fit.problem, fit.state)
        if folds.in_data:
            return None
        if folds.in_image_circle:
            defect = FOLDS
        elif folds.diverges(setup.image_size):
            defect = DIVERGES
        else:
            defect = "" if is_camera_determined(fit) else UNDETERMINED
        camera = fit.problem.camera_at(fit.state.shared[0])
        is_opencv = is_opencv_model(camera.distortion, camera.projection)
        return cls(setup, fit, errors, defect, is_opencv)

    @property
    def parameters(self) -> int:
        return len(self.fit.problem.layout.columns)

    def beats(self, other: "Candidate", variance: float) -> bool:
        """Return whether this candidate's held-out error is significantly lower, after all penalties."""
        is_spline = self.setup.model.distortion.free_form
        share = _DEFECT_SHARES[self.defect or (UNDETERMINED if is_spline else "")] - _DEFECT_SHARES[other.defect]
        penalty = CANDIDATES.non_opencv_penalty if other.in_opencv and not self.in_opencv else 0.0
        if share > 0 or is_spline:
            share = max(share, CANDIDATES.undetermined_share)
            penalty += max(CANDIDATES.defect_penalty, share * float(other.errors.sum()) / variance)
        return is_significantly_lower(self.errors, other.errors, variance, self.parameters - other.parameters, penalty)


class Candidates(NamedTuple):
    """The fitted candidates in order of preference, and the names of those that fold among the points."""

    fitted: list[Candidate]
    folding: list[str]

    @classmethod
    def from_fit(cls, setup: ModelSetup, fit: Fit) -> "Candidates":
        """Fit every candidate, starting from the poses and the corrections of a good ``fit``."""
        guess = InitialGuess.from_fit(fit)
        candidates = cls([], [])
        errors = []
        for model in candidate_models(setup.views.max_field_angle(guess.state)):
            try:
                candidate = Candidate.from_guess(replace(setup, model=model), guess, goal_for(fit))
                candidates = candidates.adding(model, candidate)
            except CalibrationError as error:
                errors.append(error)
        if not candidates.fitted:
            raise (
                *errors,
                CalibrationError("No model fits these views without folding. Check the points' numbering."),
            )[0]
        return candidates

    def adding(self, model: Model, new: Candidate | None) -> "Candidates":
        if new is None:
            return Candidates(self.fitted, [*self.folding, model.name])
        fitted = sorted(
            [*self.fitted, new], key=lambda each: (_DEFECT_SHARES[each.defect], not each.in_opencv, each.parameters)
        )
        return Candidates(fitted, self.folding)

    @property
    def lowest(self) -> Candidate:
        """The candidate with the lowest held-out error."""
        return min(self.fitted, key=lambda each: float(each.errors.sum()))

    def variance(self) -> float:
        return effective_variance(self.lowest.fit)

    def preferred(self, variance: float) -> Candidate:
        """Return the first candidate that no other beats. There is one, since nothing beats the lowest."""
        return next(each for each in self.fitted if not any(other.beats(each, variance) for other in self.fitted))
