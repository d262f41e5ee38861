"""``calibrate``: the steps of a calibration, in order."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import torch

from torchlens.calibration import choice, fitting, offsets, origins, outliers, start, trust
from torchlens.calibration.conclusion import conclude
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import Calibration
from torchlens.calibration.setup import ModelLike
from torchlens.calibration.unfolding import unfold
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationWarning
from torchlens.geometry.camera import Camera
from torchlens.models.family import Family
from torchlens.solver import ROUGH, Fit, State, solve


class _Doubted(Protocol):
    warnings: list[str]


Result = TypeVar("Result", bound=_Doubted)


def calibrate(
    observations: Observations,
    model: ModelLike = "auto",
    *,
    skew: bool = False,
    square_pixels: bool = False,
    robust: bool = True,
    target_warp: bool | str | None = None,
    pupil: bool | None = None,
    monotonic: bool = False,
    fixed: Iterable[str] = (),
    initial: Camera | Mapping[str, float] | None = None,
) -> Calibration:
    """Fit a camera and the target's poses, on the device that the observations are on.

    Args:
        model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
            ``"auto"`` picks the plainest lens that held-out views allow, or an initial camera's.
        skew: Fit the skew of the pixel grid.
        square_pixels: Keep fx equal to fy.
        robust: Reject bad points and views. False is plain least squares, as in OpenCV.
        target_warp: Fit the target's bend and print stretch too; with ``"points"``, also an offset for each point.
            With None, held-out views decide under ``"auto"``, and it is off for a named model.
        pupil: Let the centre of projection move along the axis, as a wide lens's does. None is as above.
        monotonic: Keep the lens from folding anywhere in the image, not just within the data.
        fixed: Parameters that keep their initial value, or their default: zero for distortion, and
            the image's centre for cx and cy. ``"distortion"`` names all its coefficients, and ``"intrinsics"``
            the whole of an initial camera.
        initial: Values to start from, by name or as a camera.

    Every doubt about the result is in its ``warnings``, and is raised as a ``CalibrationWarning``.
    """
    switches = {
        "skew": skew,
        "square_pixels": square_pixels,
        "robust": robust,
        "target_warp": target_warp,
        "pupil": pupil,
        "monotonic": monotonic,
    }
    return announce(run(observations, model, fixed=fixed, initial=initial, **switches))


def announce(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, CalibrationWarning, stacklevel=3)
    return result


def run(observations: Observations, model: ModelLike = "auto", **options: Any) -> Calibration:
    """:func:`calibrate` without raising the warnings."""
    plan = Plan.of(observations, model, **options)
    with quickly(plan):
        return conclude(*optimum(plan))


def quickly(plan: Plan) -> AbstractContextManager[None]:
    """Inference mode takes a fifth off each small operation. A user's own forward may not allow it."""
    return torch.inference_mode(isinstance(plan.setup.model.distortion, Family))


def optimum(plan: Plan) -> tuple[Plan, Fit, trust.Folds]:
    with quickly(plan):
        plan, beginning = begin(plan)
        fit = solve(*beginning)
        return plan, *settle(plan, fit)


@torch.no_grad()
def begin(plan: Plan) -> tuple[Plan, start.Start]:
    """The final least-squares problem and where to start it, and the plan with its model and views decided.

    Choosing a model and finding outliers take fits of their own, so with either of them the
    start is already close to the optimum.
    """
    plan = with_origins(plan)
    setup = plan.setup
    is_plain = not (setup.options.robust or plan.automatic or setup.offsets)
    if is_plain and (quick := start.quick_start(setup)) is not None:
        return plan, quick
    chosen, beginning = _surveyed(plan)
    if plan.placed or chosen.setup.shape is None or plan.observations.origin_known.all():
        return chosen, beginning
    # A shape was chosen, so it matters after all where on the target each view lies. Place them, and choose again.
    shaped = plan.but(setup=replace(chosen.setup, views=setup.views), automatic=False)
    return _surveyed(plan.placing(with_origins(shaped).observations))


def _surveyed(plan: Plan) -> tuple[Plan, start.Start]:
    setup, robust = plan.setup, plan.setup.options.robust
    survey = start.survey(setup.views, setup.image_size, robust)
    plan, sketch = plan.but(surveyed=True), start.Sketch.of(survey)
    kept = setup.views.weight > 0
    if robust:
        kept = outliers.inliers(survey.problem.errors(survey.state), kept, outliers.GROSS_ABOVE)
        setup.check(kept)
    sifted = replace(setup, views=setup.views.weighted(setup.views.weight * kept))

    if plan.automatic:
        chosen = choice.choose(sifted, sketch, plan.possible_shape())
        setup = replace(chosen.setup, views=setup.views)
        plan, starts = plan.but(setup=setup, notes=(*plan.notes, chosen.reason), rivals=chosen.rivals), [chosen.start]
    else:
        starts = start.adopt(sifted, sketch)
        if "fx" in setup.initial and (seeded := start.quick_start(sifted)) is not None:
            starts.append(seeded)
    if not robust and not setup.offsets and len(starts) == 1:
        return plan, starts[0]

    fit = fitting.best_fit(starts, ROUGH, 40)
    if robust:
        fit = outliers.reject(fit.problem.but(views=setup.views), fit.state, kept)
    if setup.offsets:
        fit = offsets.with_offsets(fit, setup.views)
    if setup.offsets and robust:  # Points that were only misprinted are no outliers.
        fit = outliers.reject(fit.problem.but(views=setup.views), fit.state, fit.problem.views.weight > 0)
    return _without_bad_views(plan, fit) if robust else (plan, start.Start(fit.problem, fit.state))


@torch.no_grad()
def from_afar(plan: Plan, near: start.Start) -> State:
    """Where :func:`begin`'s problem starts if nothing that was fitted on the way to it is used."""
    if not plan.surveyed:
        return near.state
    shared = start.values_from_afar(replace(plan.setup, views=near.problem.views), near.problem, near.state.shared)
    return start.linear_state(near.problem, shared, False)


def with_origins(plan: Plan) -> Plan:
    """If the target's shape is fitted, first put the views of unknown origin where it suits them."""
    given = plan.observations
    if plan.setup.shape is None or plan.placed or given.origin_known.all():
        return plan
    rough = plan.but(setup=replace(plan.setup, offsets=False))
    trial = rough.keeping(given.origin_known, "its origin is unknown")
    trial.setup.check()
    # The shape comes from the other views. Their camera may be poor where these lie, so they are placed twice.
    for _ in range(2):
        fit = optimum(trial)[1]
        trial = rough.placing(origins.placed(given, fit.problem, fit.state.shared, given))
    return plan.placing(trial.observations)


def _without_bad_views(plan: Plan, fit: Fit) -> tuple[Plan, start.Start]:
    problem, views = fit.problem, fit.problem.views
    plan.setup.check(views.weight)
    good = (views.weight[0] > 0).any(-1)
    if good.all():
        return plan, start.Start(problem, fit.state)
    plan = plan.keeping(good, "most of its points fit no pose (is it misnumbered, blurred or from another camera?)")
    return plan, start.Start(problem.but(views=views.views(good)), fit.state.views(good))


@torch.no_grad()
def settle(plan: Plan, fit: Fit) -> tuple[Fit, trust.Folds]:
    """From a local optimum to the right one: a second start, flipped poses, and no folds."""
    if not plan.surveyed:
        fit = fitting.second_opinion(plan.setup, fit)
    fitting.require_camera(fit)
    fit = fitting.reframe(plan.setup, start.reseat(fit))
    return unfold(fit, plan.setup.options.monotonic)
