"""Whether the target's shape, or a moving pupil, would help a fit."""

import itertools
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchlens.calibration.choice.validation import ViewEquations, clearly_lower
from torchlens.calibration.setup import Setup
from torchlens.calibration.target_shape import TargetShape
from torchlens.geometry.pupil import Pupil
from torchlens.solver import Fit, PupilStage

# The pupil's second term has to earn its own place, since it trades against the lens at the image's edge.
SHAPE, PUPIL, QUARTIC = "shape", "pupil", "pupil_e2"
# With fewer views, leaving one out says too little.
LEAST_VIEWS = 4
# Each changes what the camera means, so it needs more evidence than one more coefficient does.
HANDICAP = 5.0
Extras = frozenset[str]


def undecided(setup: Setup, shape: TargetShape | None) -> Extras:
    """Those that the user left open. ``shape`` is None if the target's cannot be fitted."""
    is_open = {
        SHAPE: setup.options.target_warp is None and shape is not None,
        **dict.fromkeys((PUPIL, QUARTIC), setup.options.pupil is None),
    }
    return frozenset(name for name in is_open if is_open[name])


def with_extras(setup: Setup, open_ones: Extras, wanted: Collection[str], shape: TargetShape | None) -> Setup:
    if SHAPE in open_ones:
        setup = replace(setup, shape=shape if SHAPE in wanted else None)
    if PUPIL in open_ones:
        fixed = {*setup.options.fixed, QUARTIC} - set(wanted)
        setup = replace(setup, pupil=PUPIL in wanted, options=replace(setup.options, fixed=sorted(fixed)))
    return setup


class Scores(NamedTuple):
    """Held-out errors for each combination of the open extras, the plainest first, and its further parameters."""

    errors: dict[Extras, Tensor]
    parameters: dict[Extras, int]

    def best(self, unit: float) -> Extras:
        """The plainest that no other clearly beats."""

        def beats(first: Extras, second: Extras) -> bool:
            more = self.parameters[first] - self.parameters[second]
            return clearly_lower(self.errors[first], self.errors[second], unit, more, HANDICAP * len(first - second))

        return next(each for each in self.errors if not any(beats(other, each) for other in self.errors))


def scores(fit: Fit, open_ones: Extras, shape: TargetShape | None) -> Scores:
    """From one more pass over the points, whichever of the extras the fit has."""
    problem, state = fit.problem, fit.state
    names = {PUPIL: Pupil.names[:1], QUARTIC: Pupil.names[1:], SHAPE: () if shape is None else shape.names}
    present = {stage.name for stage in problem.stages}
    if SHAPE in open_ones - present and shape is not None:
        problem, state = problem.adding(shape.stages()[-1], state, after=None)
    if PUPIL in open_ones - present:
        problem, state = problem.adding(PupilStage(), state, after="pose")
    elif PUPIL in open_ones:
        problem = problem.freeing(dict.fromkeys([*problem.layout.columns, (QUARTIC,)]))
    equations, ordered = ViewEquations.of(problem, state), [name for name in names if name in open_ones]
    combinations = [frozenset(c) for count in range(len(ordered) + 1) for c in itertools.combinations(ordered, count)]
    combinations = [each for each in combinations if PUPIL in each or QUARTIC not in each]
    return Scores(
        {each: equations.held_out({n for extra in open_ones - each for n in names[extra]}) for each in combinations},
        {each: sum(len(names[extra]) for extra in each) for each in combinations},
    )
