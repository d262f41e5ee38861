"""``auto``: choosing the lens, the target's shape and the pupil by held-out views."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torchlens.calibration.choice import extras
from torchlens.calibration.choice.extras import SHAPE, Extras
from torchlens.calibration.choice.lenses import Entry, Field
from torchlens.calibration.choice.validation import FOLDS, MOST_PARAMETERS, clearly_lower, held_out, rms
from torchlens.calibration.offsets import offsets_show, with_offsets
from torchlens.calibration.setup import Setup, as_model
from torchlens.calibration.start import Sketch, Start, fit_poses
from torchlens.calibration.target_shape import TargetShape
from torchlens.solver import ROUGH, Fit, solve, spread

# More views than this do not change the choice, so an even sample of them is used.
MAX_VIEWS = 48
# The spline is tried with at least this many points, if chance is this many times the noise: errors are then alike
# between neighbours, so something smooth is left in them.
SPLINE_POINTS, SPLINE_STRUCTURE = 1000, 1.5
# A point's own offset needs several views to tell it from noise.
OFFSET_VIEWS = 6
# A candidate whose squared error is within this many units of chance of the chosen one's is fitted to all the points,
# as a rival.
NEARLY_AS_WELL = 15.0


class Choice(NamedTuple):
    setup: Setup
    start: Start  # for all the views
    reason: str
    rivals: tuple[tuple[Setup, Mapping[str, float]], ...]


def choose(setup: Setup, sketch: Sketch, shape: TargetShape | None) -> Choice:
    """Fit every candidate to a sample of the views. ``shape`` is the target's, if it can be fitted."""
    used = (setup.views.weight[0] > 0).any(-1).nonzero()[:, 0]
    sample = used[setup.views.views(used).spread(MAX_VIEWS)]
    trial = replace(setup, views=setup.views.views(sample))
    open_ones = extras.undecided(setup, shape) if len(sample) >= extras.LEAST_VIEWS else frozenset()

    # A lens that is too simple makes a shape or a pupil look useful, and the other way round. So they take turns.
    field, wanted, tempting = Field.of(trial, sketch.views(sample)), Extras(), Extras()
    for last in (False, False, True) if open_ones else ():
        scores = extras.scores(field.closest.fit, open_ones, shape)
        tempting, best = (
            min(scores.errors, key=lambda each: float(scores.errors[each].sum())),
            scores.best(field.unit()),
        )
        if best == wanted or last:
            break
        wanted, trial = best, extras.with_extras(trial, open_ones, best, shape)
        field = Field.of(
            trial, Sketch.of(_refitted(field.closest.fit, replace(trial, model=field.closest.setup.model)))
        )
    if _leaves_structure(field):
        wider = field.joined(replace(trial, model=as_model("spline")), Sketch.of(field.closest.fit))
        # It has earned its place only if it finds what no formula does.
        if wider.closest is not field.closest and wider.closest.clearly_beats(field.closest, wider.unit()):
            field = wider

    chosen = field.chosen()
    own, fit, unit = chosen.setup, chosen.fit, field.unit()
    if SHAPE in open_ones and len(sample) >= OFFSET_VIEWS and offsets_show(fit):
        shaped = _refitted(fit, replace(own, shape=shape))
        if clearly_lower(held_out(with_offsets(shaped, own.views)), held_out(fit), unit, MOST_PARAMETERS):
            own, fit = replace(own, shape=shape, offsets=True), shaped

    slack = NEARLY_AS_WELL * unit
    near = (each for each in field.entries if each is not chosen and each.fit.cost < chosen.fit.cost + slack)
    rivals = [(replace(each.setup, shape=own.shape), each.fit.values) for each in near]
    taken = wanted | {SHAPE} if own.offsets else wanted
    if tempting - taken:
        rivals.append((extras.with_extras(own, open_ones, tempting | taken, shape), fit.values))

    # All views start from the sample's camera, with the sketch's poses refined under it.
    own = replace(own, views=setup.views)
    problem = own.problem(fit.values)
    state = fit_poses(problem, [sketch.state._replace(shared=fit.state.shared)], ROUGH)[0]
    return Choice(own, Start(problem, state), _reason(field, chosen, own, open_ones), tuple(rivals))


def _refitted(fit: Fit, setup: Setup) -> Fit:
    """The same lens, with other extras."""
    problem = setup.problem(fit.values)
    return solve(problem, fit.state._replace(shared=problem.layout.vector(fit.values, fit.state.shared)), ROUGH, 15)


def _leaves_structure(field: Field) -> bool:
    fit = field.closest.fit
    enough = (fit.problem.views.weight > 0).sum() >= SPLINE_POINTS
    return bool(enough and field.unit() > SPLINE_STRUCTURE * float(spread(fit).noise) + 1e-6)


def _reason(field: Field, chosen: Entry, setup: Setup, open_ones: Extras) -> str:
    views = chosen.setup.views
    by_size = sorted(field.entries, key=lambda each: each.parameters)
    scores = ", ".join(f"{each.setup.model.name} {rms(each.errors, views):.3f}" for each in by_size)
    unit = "views" if len(views.u[0]) >= FOLDS else "points"
    said = [f"Chose {setup.model.name}: the plainest lens that no other clearly beats on held-out {unit}."]
    found = {
        "a bend in the target": (SHAPE in open_ones, setup.shape is not None),
        "an offset of each of its points": (SHAPE in open_ones and setup.offsets, setup.offsets),
        "a moving pupil": (extras.PUPIL in open_ones, setup.pupil),
    }
    for verb, helps in (("They show", True), ("They give no clear sign of", False)):
        if things := [thing for thing, (tried, helped) in found.items() if tried and helped == helps]:
            said.append(f"{verb} {(' and ' if helps else ' or ').join(things)}.")
    said.append(f"Held-out RMS in pixels: {scores}.")
    if field.closest.fault and not chosen.fault:
        said.append(f"The closest, {field.closest.setup.model.name}, {field.closest.fault}.")
    if field.folding:
        said.append(f"Passed over, as they fold among the points: {', '.join(field.folding)}.")
    return " ".join(said)
