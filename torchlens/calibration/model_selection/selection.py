"""``auto``: selecting the lens model, the board deformation and the entrance pupil by cross-validation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchlens.calibration.initialization import InitialGuess, Start, refine_poses
from torchlens.calibration.model_selection import corrections
from torchlens.calibration.model_selection.candidates import Candidate, Candidates
from torchlens.calibration.model_selection.corrections import CORRECTIONS, DEFORMATION, PUPIL, Corrections
from torchlens.calibration.model_selection.cross_validation import (
    CROSS_VALIDATION,
    cross_validate,
    held_out_rms,
    is_significantly_lower,
)
from torchlens.calibration.options import as_model
from torchlens.calibration.point_offsets import add_point_offsets, has_point_errors
from torchlens.calibration.result import CandidateScore
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.target_shape import TargetShape
from torchlens.solver import COARSE, Fit, estimate_covariance, solve


@dataclass(frozen=True)
class SelectionOptions:
    """Settings of model selection.

    Attributes:
        max_views: More views than this do not change the selection, so a sample of them is used.
        min_spline_points: The spline has hundreds of parameters, and is tried only with this many points.
        spline_variance_ratio: It is tried only if the effective variance is this many times the noise variance. The
            residuals are then correlated, so a smooth error is left in them.
        min_offset_views: The offset of a point needs this many views to tell it from noise.
        alternative_margin: A candidate whose squared error is within this many effective variances of the selected
            one's is later fitted to all the points, as an alternative model.
    """

    max_views: int = 48
    min_spline_points: int = 1000
    spline_variance_ratio: float = 1.5
    min_offset_views: int = 6
    alternative_margin: float = 15.0


SELECTION = SelectionOptions()


class Selection(NamedTuple):
    """The record of a model selection."""

    note: str
    scores: tuple[CandidateScore, ...]
    held_out_rms: float  # of the selected model with all its corrections, in pixels
    alternatives: tuple[tuple[ModelSetup, Mapping[str, float]], ...]  # each with values to start from


def select(
    setup: ModelSetup, guess: InitialGuess, deformation: TargetShape | None
) -> tuple[ModelSetup, Start, Selection]:
    """Fit every candidate to a sample of the views.

    Return the selected setup, its start for all views, and the record.
    """
    used = (setup.views.weight[0] > 0).any(-1).nonzero()[:, 0]
    index = used[setup.views.select_views(used).sample_index(SELECTION.max_views)[0]]
    sample = setup.with_views(setup.views.select_views(index))
    undecided = (
        corrections.undecided_corrections(setup, deformation) if len(index) >= CORRECTIONS.min_views else Corrections()
    )

    # A lens that is too simple makes a correction look useful, and the other way round. So the two are chosen in turn.
    candidates = Candidates.from_guess(sample, guess.select_views(index))
    variance = candidates.variance()
    chosen = lowest_corrections = Corrections()
    for is_last in (False, False, True) if undecided else ():
        scores = corrections.score_corrections(candidates.lowest.fit, undecided, deformation)
        lowest_corrections = min(scores.errors, key=lambda each: float(scores.errors[each].sum()))
        if (preferred := scores.preferred(variance)) == chosen or is_last:
            break
        chosen = preferred
        sample = corrections.with_corrections(sample, undecided, chosen, deformation)
        refit = _refit(candidates.lowest.fit, replace(sample, model=candidates.lowest.setup.model))
        candidates = Candidates.from_guess(sample, InitialGuess.from_fit(refit))
        variance = candidates.variance()
    if _has_smooth_residuals(candidates.lowest.fit, variance):
        wider = candidates.adding(
            replace(sample, model=as_model("spline")), InitialGuess.from_fit(candidates.lowest.fit)
        )
        # The spline is kept as a candidate only if it captures something that no parametric model does.
        if wider.lowest is not candidates.lowest and wider.lowest.beats(candidates.lowest, wider.variance()):
            candidates = wider
            variance = wider.variance()

    winner = candidates.preferred(variance)
    selected, fit, errors = winner.setup, winner.fit, winner.errors
    if DEFORMATION in undecided and len(index) >= SELECTION.min_offset_views and has_point_errors(fit):
        deformed = _refit(fit, replace(selected, deformation=deformation))
        with_offsets = cross_validate(add_point_offsets(deformed, selected.views))
        if is_significantly_lower(
            with_offsets, cross_validate(fit, k_fold=True), variance, CROSS_VALIDATION.max_parameters
        ):
            selected = replace(selected, deformation=deformation, point_offsets=True)
            fit = deformed
            errors = with_offsets
            chosen = chosen | {DEFORMATION}

    limit = winner.fit.cost + SELECTION.alternative_margin * variance
    close = (each for each in candidates.fitted if each is not winner and each.fit.cost < limit)
    alternatives = [(replace(each.setup, deformation=selected.deformation), each.fit.values) for each in close]
    if lowest_corrections - chosen:
        richer = corrections.with_corrections(selected, undecided, lowest_corrections | chosen, deformation)
        alternatives.append((richer, fit.values))
    note = _describe(candidates, winner, selected, undecided)
    record = Selection(note, _scores(candidates, winner), held_out_rms(errors, sample.views), tuple(alternatives))

    # All views start from the sample's camera, with the guess's poses refined under it.
    selected = selected.with_views(setup.views)
    problem = selected.problem(fit.values)
    state, _ = refine_poses(problem, [guess.state._replace(shared=fit.state.shared)], COARSE)
    return selected, Start(problem, state), record


def _refit(fit: Fit, setup: ModelSetup) -> Fit:
    """Refit the same lens with other corrections."""
    problem = setup.problem(fit.values)
    return solve(problem, fit.state._replace(shared=problem.layout.vector(fit.values, fit.state.shared)), COARSE, 15)


def _has_smooth_residuals(fit: Fit, variance: float) -> bool:
    if (fit.problem.views.weight > 0).sum() < SELECTION.min_spline_points:
        return False
    return variance > SELECTION.spline_variance_ratio * float(estimate_covariance(fit).noise_variance) + 1e-6


def _scores(candidates: Candidates, winner: Candidate) -> tuple[CandidateScore, ...]:
    return tuple(
        CandidateScore(
            each.setup.model.name,
            each.parameters,
            held_out_rms(each.errors, winner.setup.views),
            each.in_opencv,
            each.defect,
        )
        for each in sorted(candidates.fitted, key=lambda each: each.parameters)
    )


def _describe(candidates: Candidates, winner: Candidate, selected: ModelSetup, undecided: Corrections) -> str:
    held_out = "views" if selected.views.u.shape[1] >= CROSS_VALIDATION.folds else "points"
    sentences = [
        f"Selected {selected.model.name}: no richer model has a significantly lower error on held-out {held_out}."
    ]
    is_kept = {}
    if DEFORMATION in undecided:
        is_kept["board deformation"] = selected.deformation is not None
        is_kept |= {"an offset for each point": True} if selected.point_offsets else {}
    if PUPIL in undecided:
        is_kept["a moving entrance pupil"] = selected.pupil
    if kept := [name for name in is_kept if is_kept[name]]:
        sentences.append(f"Cross-validation also supports {' and '.join(kept)}.")
    if dropped := [name for name in is_kept if not is_kept[name]]:
        sentences.append(f"It does not support {' or '.join(dropped)}.")
    if candidates.lowest.defect and not winner.defect:
        sentences.append(
            f"The model with the lowest error, {candidates.lowest.setup.model.name}, {candidates.lowest.defect}."
        )
    if candidates.folding:
        sentences.append(f"These models fold among the points, and were not scored: {', '.join(candidates.folding)}.")
    return " ".join(sentences)
