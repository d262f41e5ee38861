"""Whether a fit would gain from the corrections beyond its lens: board deformation, and a moving entrance pupil."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchlens.calibration.model_selection.cross_validation import LeaveOneOut, is_significantly_lower
from torchlens.calibration.setup import ModelSetup
from torchlens.calibration.target_shape import TargetShape
from torchlens.geometry.pupil import Pupil
from torchlens.solver import Fit, PupilStage


@dataclass(frozen=True)
class CorrectionOptions:
    """The evidence that a correction needs.

    Attributes:
        min_views: With fewer views, leaving one out says too little.
        penalty: The further gain, in effective variances, that each correction needs. It changes what the camera
            means, so it needs more evidence than one more coefficient does.
    """

    min_views: int = 4
    penalty: float = 5.0


CORRECTIONS = CorrectionOptions()
# The first two are the names of solver stages. The pupil's second term is a correction of its own, because it is
# correlated with the distortion at the image's border.
DEFORMATION, PUPIL, PUPIL_E2 = "shape", "pupil", "pupil_e2"
Corrections = frozenset[str]


def undecided_corrections(setup: ModelSetup, deformation: TargetShape | None) -> Corrections:
    """Return those that the user left to model selection. ``deformation`` is None if it cannot be fitted."""
    undecided = {PUPIL, PUPIL_E2} if setup.options.pupil is None else set()
    if setup.options.target_warp is None and deformation is not None:
        undecided.add(DEFORMATION)
    return frozenset(undecided)


def with_corrections(
    setup: ModelSetup, undecided: Corrections, chosen: Corrections, deformation: TargetShape | None
) -> ModelSetup:
    if DEFORMATION in undecided:
        setup = replace(setup, deformation=deformation if DEFORMATION in chosen else None)
    if PUPIL in undecided:
        setup = replace(setup, pupil=PUPIL in chosen, fixed=(setup.fixed | {PUPIL_E2}) - chosen)
    return setup


class CorrectionScores(NamedTuple):
    """The held-out errors and the number of parameters of each combination of corrections, the simplest first."""

    errors: dict[Corrections, Tensor]
    parameters: dict[Corrections, int]

    def preferred(self, variance: float) -> Corrections:
        """Return the simplest combination that no other beats significantly."""

        def beats(first: Corrections, second: Corrections) -> bool:
            more = self.parameters[first] - self.parameters[second]
            penalty = CORRECTIONS.penalty * len(first - second)
            return is_significantly_lower(self.errors[first], self.errors[second], variance, more, penalty)

        return next(each for each in self.errors if not any(beats(other, each) for other in self.errors))


def score_corrections(fit: Fit, undecided: Corrections, deformation: TargetShape | None) -> CorrectionScores:
    """Score every combination from one more pass over the points, whichever corrections the fit has."""
    problem, state = fit.problem, fit.state
    names = {PUPIL: Pupil.names[:1], PUPIL_E2: Pupil.names[1:], DEFORMATION: deformation.names if deformation else ()}
    missing = undecided - {stage.name for stage in problem.stages}
    if DEFORMATION in missing and deformation is not None:
        problem, state = problem.adding(deformation.stages()[-1], state, after=None)
    if PUPIL in missing:
        problem, state = problem.adding(PupilStage(), state, after="pose")
    elif PUPIL in undecided:
        problem = problem.freeing(dict.fromkeys([*problem.layout.columns, (PUPIL_E2,)]))
    leave_one_out = LeaveOneOut.from_state(problem, state)
    ordered = [name for name in names if name in undecided]
    subsets = (frozenset(each) for size in range(len(ordered) + 1) for each in itertools.combinations(ordered, size))
    combinations = [each for each in subsets if PUPIL in each or PUPIL_E2 not in each]
    return CorrectionScores(
        {
            each: leave_one_out.errors({name for other in undecided - each for name in names[other]})
            for each in combinations
        },
        {each: sum(len(names[correction]) for correction in each) for each in combinations},
    )
