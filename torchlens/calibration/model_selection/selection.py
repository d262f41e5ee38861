"""``auto``: selecting the lens model, the board deformation and the entrance pupil by cross-validation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from torchlens.calibration.correlation import repeating_share
from torchlens.calibration.initialization import InitialGuess, Start, refine_poses, starts_from_guess
from torchlens.calibration.model_selection import corrections
from torchlens.calibration.model_selection.candidates import Candidate, Candidates, flexible_model
from torchlens.calibration.model_selection.corrections import (
    CORRECTIONS,
    DEFORMATION,
    PUPIL,
    Board,
    Corrected,
    Corrections,
)
from torchlens.calibration.model_selection.cross_validation import (
    CROSS_VALIDATION,
    cross_validate,
    effective_variance,
    held_out_rms,
)
from torchlens.calibration.options import as_model, built_in_model
from torchlens.calibration.result import CandidateScore
from torchlens.calibration.setup import ModelSetup
from torchlens.errors import CalibrationError, listed
from torchlens.solver import COARSE, Fit, Views


@dataclass(frozen=True)
class SelectionOptions:
    """Settings of model selection.

    Attributes:
        max_views: More views than this do not change the selection, so a sample of them is used.
        min_spline_points: The spline has hundreds of parameters, and is tried only with this many points.
        spline_share: It is tried only if this share of the squared error repeats from view to view. That is twice
            what it must remove, since the errors of a board repeat a little too.
        restart_gain: If a candidate's squared error is lower than the flexible lens's by this many effective variances,
            the corrections are selected again under that candidate.
        alternative_margin: A candidate whose squared error is within this many effective variances of the selected
            one's is later fitted to all the points, as an alternative model.
    """

    max_views: int = 48
    min_spline_points: int = 1000
    spline_share: float = 0.12
    restart_gain: float = 25.0
    alternative_margin: float = 15.0


SELECTION = SelectionOptions()


class Selection(NamedTuple):
    """The record of a model selection."""

    note: str
    scores: tuple[CandidateScore, ...]
    held_out_rms: float | None  # of the selected model with all its corrections, in pixels
    alternatives: tuple[tuple[ModelSetup, Mapping[str, float]], ...]  # each with values to start from


def select(setup: ModelSetup, guess: InitialGuess, board: Board) -> tuple[ModelSetup, Start, Selection]:
    """Select on a sample of the views. Return the selected setup, its start for all views, and the record."""
    used = (setup.views.weight[0] > 0).any(-1).nonzero()[:, 0]
    index = used[setup.views.select_views(used).sample_index(SELECTION.max_views)[0]]
    sample = setup.with_views(setup.views.select_views(index))
    field_angle = sample.views.max_field_angle(guess.state.select_views(index))
    undecided = corrections.undecided_corrections(setup, board.deformation, field_angle)
    if len(index) < CORRECTIONS.min_views:
        undecided = Corrections()

    # A lens that is too simple makes a correction look useful, and a missing correction makes a rich lens look useful.
    # So the corrections are selected under a flexible lens, and then every candidate is fitted together with them.
    flexible = fit_flexible_lens(sample, guess.select_views(index))
    corrected = _select_corrections(flexible, undecided, board)
    candidates = Candidates.from_fit(corrected.setup, corrected.fit)
    variance = candidates.variance()
    lowest = candidates.lowest
    if corrected.fit.cost - lowest.fit.cost > SELECTION.restart_gain * variance:
        better = Corrected(lowest.setup, lowest.fit, variance).refitted(replace(sample, model=lowest.setup.model))
        again = _select_corrections(better, undecided, board)
        if again.kinds != corrected.kinds or again.variance < corrected.variance / 2:
            candidates = Candidates.from_fit(again.setup, again.fit)
            variance = candidates.variance()
        corrected = again
    winner = candidates.preferred(variance)
    if (spline := _better_spline(candidates.lowest)) is not None:
        winner = spline
        candidates = candidates._replace(fitted=[*candidates.fitted, spline])
    fit = winner.fit
    selected = replace(winner.setup, offset_stage=None)

    limit = fit.cost + SELECTION.alternative_margin * variance
    close = [each for each in candidates.fitted if each is not winner and each.fit.cost < limit]
    alternatives = [(replace(each.setup, offset_stage=None), each.fit.values) for each in close]
    if (richer := corrected.richer) is not None:
        changes = {"deformation": richer.deformation, "pupil": richer.pupil, "fixed": richer.fixed}
        alternatives.append((replace(selected, **changes), fit.values))  # type: ignore[arg-type]
    if corrected.doubtful_bend is not None:  # With those bends, the points may show more of the lens.
        polynomials = (each for each in close if not each.setup.model.distortion.divides)
        richest = max([winner, *polynomials], key=lambda each: each.parameters)
        flexing = replace(richest.setup, offset_stage=None, view_bend=corrected.doubtful_bend)
        alternatives.append((replace(flexing, deformation=board.deformation), richest.fit.values))
    errors = winner.errors
    if selected.point_offsets and not fit.problem.layout.moves_local:  # The held-out views have shaped fixed offsets.
        errors = cross_validate(fit._replace(problem=fit.problem.freeing(fit.problem.layout.columns, local=True)))
    note = _describe(candidates, winner, selected, undecided)
    record = Selection(note, _scores(candidates, sample.views), held_out_rms(errors, sample.views), tuple(alternatives))

    problem = winner.setup.with_views(setup.views).problem(fit.values)
    if len(index) == setup.views.u.shape[1]:
        state = fit.state.select_views(index.argsort())
    else:  # All views start from the sample's camera, with the guess's poses refined under it.
        state, _ = refine_poses(problem, [guess.state._replace(shared=fit.state.shared)], COARSE)
    return selected.with_views(setup.views), Start(problem, state), record


def reselected(selection: Selection, candidates: Candidates, variance: float, views: Views) -> Selection:
    """Return the record of a camera whose lens was selected again in its rig, which has these ``views``."""
    winner = candidates.preferred(variance)
    limit = float(winner.errors.sum()) + SELECTION.alternative_margin * variance
    close = (each for each in candidates.fitted if each is not winner and each.errors.sum() < limit)
    note = (
        f"Selected {winner.setup.model.name} by the whole rig's error on held-out frames, which the scores give. "
        f"From this camera's own views the choice was different. {selection.note}"
    )
    alternatives = tuple((each.setup, each.fit.values) for each in close)
    return selection._replace(
        note=note, scores=_scores(candidates, views), held_out_rms=None, alternatives=alternatives
    )


def fit_flexible_lens(setup: ModelSetup, guess: InitialGuess) -> Corrected:
    """Fit the flexible model with the physical priors, or else the simplest model if the points are too few for it."""
    flexible = replace(setup, model=flexible_model(setup.views.max_field_angle(guess.state)))
    try:
        flexible.check()
    except CalibrationError:
        flexible = replace(setup, model=built_in_model("radial", projection="stereographic", terms=0))
    (start,) = starts_from_guess(flexible, guess)
    fit = Fit.at(*start)
    return Corrected.from_fit(flexible, fit).refitted(flexible)


def _select_corrections(start: Corrected, undecided: Corrections, board: Board) -> Corrected:
    """Also weight the priors by the noise that is left with all corrections, so that every candidate has the same."""
    corrected = corrections.select_corrections(start, undecided, board)
    for _ in range(3):
        assert corrected.setup.prior_noise is not None
        if corrected.setup.prior_noise**2 < 1.5 * corrected.variance:
            break
        corrected = corrected.refitted(corrected.setup)
    return corrected


def _better_spline(lowest: Candidate) -> Candidate | None:
    """Return the spline if it captures something that no parametric model does."""
    fit = lowest.fit
    views = fit.problem.views
    if (views.weight > 0).sum() < SELECTION.min_spline_points:
        return None
    if repeating_share(views, fit.problem.residuals(fit.state)[0], lowest.setup.image_size) < SELECTION.spline_share:
        return None
    spline = Candidate.from_guess(replace(lowest.setup, model=as_model("spline")), InitialGuess.from_fit(fit))
    if spline is None:
        return None
    if not spline.fit.problem.layout.moves_local:  # Both must be scored alike, with fixed point offsets.
        fixed_offsets = fit._replace(problem=fit.problem.freeing(fit.problem.layout.columns))
        lowest = lowest._replace(errors=cross_validate(fixed_offsets))
    return spline if spline.beats(lowest, effective_variance(spline.fit)) else None


def _scores(candidates: Candidates, views: Views) -> tuple[CandidateScore, ...]:
    return tuple(
        CandidateScore(
            each.setup.model.name,
            each.parameters,
            held_out_rms(each.errors, views),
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
        is_kept |= {"a bend for each view": True} if selected.view_bend else {}
        is_kept |= {"an offset for each point": True} if selected.point_offsets else {}
    if PUPIL in undecided:
        is_kept["a moving entrance pupil"] = selected.pupil
    if kept := [name for name in is_kept if is_kept[name]]:
        sentences.append(f"Cross-validation also supports {listed(kept)}.")
    if dropped := [name for name in is_kept if not is_kept[name]]:
        sentences.append(f"The held-out views give no evidence of {' or '.join(dropped)}.")
    if candidates.lowest.defect and not winner.defect:
        sentences.append(
            f"The model with the lowest error, {candidates.lowest.setup.model.name}, {candidates.lowest.defect}."
        )
    if candidates.folding:
        sentences.append(f"These models fold among the points, and were not scored: {', '.join(candidates.folding)}.")
    return " ".join(sentences)
