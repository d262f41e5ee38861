"""``calibrate``: the steps of a calibration, in order."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from torchlens.calibration import fitting, origins, outliers, selection, start, trust
from torchlens.calibration.conclusion import conclude
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import Calibration
from torchlens.calibration.setup import ModelLike
from torchlens.calibration.unfolding import unfold
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationWarning
from torchlens.geometry.camera import Camera
from torchlens.models.distortion import Family
from torchlens.solver import ROUGH, Fit, solve


def calibrate(
    observations: Observations,
    model: ModelLike = "auto",
    *,
    skew: bool = False,
    square_pixels: bool = False,
    robust: bool = True,
    target_warp: bool = False,
    monotonic: bool = False,
    fixed: Iterable[str] = (),
    initial: Camera | Mapping[str, float] | None = None,
) -> Calibration:
    """Fit a camera and the target's poses, on the device that the observations are on.

    Args:
        model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
            ``"auto"`` picks the simplest model that wins on held-out views, or an initial camera's.
        skew: Fit the skew of the pixel grid.
        square_pixels: Keep fx equal to fy.
        robust: Reject bad points and views. False is plain least squares, as in OpenCV.
        target_warp: Fit the target's bend and print stretch too.
        monotonic: Keep the lens from folding anywhere in the image, not just within the data.
        fixed: Parameters that keep their initial value, or their default: zero for distortion, and
            the image's centre for cx and cy. ``"distortion"`` names all its coefficients.
        initial: Values to start from, by name or as a camera.

    Every doubt about the result is in its ``warnings``, and is raised as a ``CalibrationWarning``.
    """
    switches = {
        "skew": skew,
        "square_pixels": square_pixels,
        "robust": robust,
        "target_warp": target_warp,
        "monotonic": monotonic,
    }
    return announce(run(observations, model, fixed=fixed, initial=initial, **switches))


def announce(result: Calibration) -> Calibration:
    for message in result.warnings:
        warnings.warn(message, CalibrationWarning, stacklevel=3)
    return result


def run(observations: Observations, model: ModelLike = "auto", **options: Any) -> Calibration:
    """:func:`calibrate` without raising the warnings."""
    return conclude(*optimum(Plan.of(observations, model, **options)))


def optimum(plan: Plan) -> tuple[Plan, Fit, trust.Folds]:
    # Inference mode takes a fifth off each small operation. A user's own forward may not allow it.
    with torch.inference_mode(isinstance(plan.setup.model.distortion, Family)):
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
    setup, robust = plan.setup, plan.setup.options.robust
    if not robust and not plan.automatic and (quick := start.quick_start(setup)) is not None:
        return plan, quick

    survey = start.survey(setup.views, setup.image_size, robust)
    plan, sketch = plan.but(surveyed=True), start.Sketch.of(survey)
    kept = setup.views.weight > 0
    if robust:
        kept = outliers.inliers(survey.problem.errors(survey.state), kept, outliers.GROSS_ABOVE)
        setup.check(kept)
    sifted = replace(setup, views=setup.views.weighted(setup.views.weight * kept))

    if plan.automatic:
        choice = selection.choose(sifted, sketch)
        plan = plan.but(setup=replace(setup, model=choice.model), automatic=False, notes=(*plan.notes, choice.reason))
        starts = [choice.start]
    else:
        starts = start.adopt(sifted, sketch)
        if "fx" in setup.initial and (seeded := start.quick_start(sifted)) is not None:
            starts.append(seeded)
    if not robust and len(starts) == 1:
        return plan, starts[0]

    fit = fitting.best_fit(starts, ROUGH, 40)
    if robust:
        return _without_bad_views(plan, outliers.reject(fit.problem.but(views=setup.views), fit.state, kept))
    return plan, start.Start(fit.problem, fit.state)


def with_origins(plan: Plan) -> Plan:
    """If the target's shape is fitted, first put the views of unknown origin where it suits them."""
    given = plan.observations
    if plan.setup.shape is None or plan.placed or given.origin_known.all():
        return plan
    trial = plan.keeping(given.origin_known, "its origin is unknown")
    trial.setup.check()
    # The shape comes from the other views. Their camera may be poor where these lie, so they are placed twice.
    for _ in range(2):
        fit = optimum(trial)[1]
        trial = plan.placing(origins.placed(given, fit.problem, fit.state.shared, given))
    return trial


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
