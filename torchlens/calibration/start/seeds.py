"""First values for one model: the user's, Zhang's, or its best imitation of the survey's lens."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchlens.calibration.start.closed_form import closed_form, started
from torchlens.calibration.start.posing import linear_state
from torchlens.calibration.start.surveying import Sketch, stereographic_poses, sweep_focals
from torchlens.errors import CalibrationError
from torchlens.models.catalog import Model
from torchlens.solver import ROUGH, Problem, State, Views, solve


class Start(NamedTuple):
    problem: Problem
    state: State


class Recipe(Protocol):
    """What a start needs to know of a calibration's ``Setup``."""

    @property
    def model(self) -> Model: ...
    @property
    def views(self) -> Views: ...
    @property
    def image_size(self) -> tuple[int, int]: ...
    @property
    def initial(self) -> Mapping[str, float]: ...
    def values(self, guesses: Mapping[str, float], seeded: bool = True) -> dict[str, float]: ...
    def problem(self, values: Mapping[str, float]) -> Problem: ...


def quick_start(setup: Recipe) -> Start | None:
    """From the user's focal length, or else in closed form; None if neither applies."""
    lens = setup.model.distortion
    if "fx" in setup.initial and (not lens.free_form or "cx" in setup.initial):
        values = setup.values({})
        problem = setup.problem(values)
        return Start(problem, linear_state(problem, problem.layout.vector(values, setup.views.u), False))
    if _suits_zhang(setup) and not lens.free_form:
        return _zhang(setup)
    return None


def trial_starts(setup: Recipe) -> Start:
    """A start for every trial of a batch at once."""
    if _suits_zhang(setup):
        return _zhang(setup)
    views = setup.views
    trials, few = len(views.u), views.views(views.spread(4)).thinned()
    centre, focals = _centre(setup).expand(trials, 2), sweep_focals(setup.image_size, views.u)
    scores = [stereographic_poses(few, focal.expand(trials), centre, False)[2] for focal in focals]
    focal = focals[torch.stack(scores).nan_to_num(torch.inf).argmin(0)]
    rotation, translation, _ = stereographic_poses(views.thinned(), focal, centre, False)
    problem, shared = _with_focals(setup, focal / setup.model.projection.axis_scale().to(focal))
    return Start(problem, State(shared, rotation, translation))


def values_from_afar(setup: Recipe, near: Problem, shared: Tensor) -> Tensor:
    """``shared`` with its free values as they are before any fit: the user's, or else in closed form."""
    far = quick_start(setup) or trial_starts(setup)
    layout, values = near.layout, far.problem.layout.named(far.state.shared) | dict(setup.initial)
    held = [name for name in layout.main if not layout.is_free(name)]
    return layout.put(layout.vector(values, shared), held, layout.take(shared, *held))


def adopt(setup: Recipe, sketch: Sketch) -> list[Start]:
    """The model's best imitations of the sketched lens, with the sketch's poses."""
    projection, starts = setup.model.projection, []
    for flattening in (projection.coefficients.tolist(), *projection.other_starts):
        scale = float(projection.with_coefficients(flattening).axis_scale())
        guesses = {"fx": sketch.fx / scale, "fy": sketch.fy / scale, "cx": sketch.cx, "cy": sketch.cy}
        values = setup.values(
            {**sketch.others, **setup.initial, **guesses, **dict(zip(projection.names, flattening))}, seeded=False
        )
        problem = setup.problem(values)
        state = sketch.state._replace(shared=problem.layout.vector(values, setup.views.u))
        fit = solve(problem.but(move_poses=False), state, 100 * ROUGH, 10)
        if fit.cost < math.inf:
            starts.append(Start(problem, fit.state))
    if not starts:
        widest = setup.views.widest(sketch.state)
        raise CalibrationError(
            f"The model {setup.model.name} cannot project these points, which reach {widest:.0f} degrees off the axis. "
            "It takes a wide model such as fisheye, unless some points are wrong."
        )
    return starts


def _suits_zhang(setup: Recipe) -> bool:
    return setup.model.projection.kind == "perspective" and bool(setup.views.flat.all())


def _centre(setup: Recipe) -> Tensor:
    values = setup.values({})
    return setup.views.u.new_tensor([values["cx"], values["cy"]])


def _zhang(setup: Recipe) -> Start:
    lens = setup.model.distortion
    found = closed_form(setup.views, _centre(setup), float(max(setup.image_size)))
    problem, shared = _with_focals(setup, found.focal)
    # A lens that divides could be given a pole, and a user's own values are a start already.
    bend_lens = not (lens.divides or lens.coefficients.any() or setup.initial.keys() & set(lens.names))
    return Start(problem, started(problem, shared, found, bend_lens))


def _with_focals(setup: Recipe, focals: Tensor) -> tuple[Problem, Tensor]:
    """The problem, and values for each trial: with that trial's focal length, unless the user gave one."""
    values, own_focals = setup.values({}), "fx" not in setup.initial
    if own_focals:
        values["fx"] = values["fy"] = float(focals.nanmedian())
    problem = setup.problem(values)
    shared = problem.layout.vector(values, focals).repeat(len(focals), 1)
    return problem, problem.layout.put(shared, ("fx", "fy"), focals[:, None]) if own_focals else shared
