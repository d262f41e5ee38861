"""Steps 2 and 3 of the pipeline, which treat each camera alone: initialisation, and model selection with outliers."""

from dataclasses import replace

import torch

from torchlens.calibration import model_selection
from torchlens.calibration.bundle_adjustment import bundle_adjust, refine
from torchlens.calibration.initialization import (
    InitialGuess,
    Start,
    best_fit,
    direct_start,
    starts_from_guess,
    sweep_focal_length,
)
from torchlens.calibration.job import SINGLE, CameraJob, Job
from torchlens.calibration.outliers import OUTLIERS, find_inliers, reject_outliers
from torchlens.calibration.point_offsets import add_point_offsets
from torchlens.calibration.rolling_shutter import select_shutter
from torchlens.calibration.view_origins import place_views
from torchlens.solver import COARSE, TOLERANCE, Fit


def initialize(camera: CameraJob) -> CameraJob:
    """Give the camera a start if a closed form is enough for it, and otherwise a guess from the focal sweep.

    A rolling shutter is decided here too, since every model of the lens would otherwise imitate it.
    """
    camera = place_unknown_origins(camera)
    setup = camera.setup
    may_roll = setup.views.motion is not None and setup.options.rolling_shutter is not False
    needs_guess = setup.options.robust or setup.automatic or setup.point_offsets or may_roll
    if not needs_guess and (start := direct_start(setup)):
        return replace(camera, start=start, guess=None)
    sweep = sweep_focal_length(setup.views, setup.image_size, setup.options.robust)
    inliers = setup.views.weight > 0
    if setup.options.robust:
        inliers = find_inliers(sweep.problem, sweep.state, OUTLIERS.gross_sigmas)
        setup.check(inliers)
    screened = setup.with_views(setup.views.weighted(setup.views.weight * inliers))
    shutter, guess, inliers = select_shutter(screened, InitialGuess.from_fit(sweep))
    return replace(camera.with_setup(shutter=shutter), start=None, guess=guess, inliers=inliers)


def select_model(camera: CameraJob) -> CameraJob:
    """Decide the camera's model and inliers. This takes fits of its own, so the start is then near the optimum."""
    if camera.start is not None:
        return camera
    selected = _select(camera)
    if camera.origins_placed or selected.setup.deformation is None or camera.observations.origin_known.all():
        return selected
    # A deformation was selected, so it matters after all where each view lies on the target. Place them, and repeat.
    deformed = replace(camera, setup=replace(selected.setup, views=camera.setup.views, automatic=False))
    return _select(initialize(camera.with_placed_views(place_unknown_origins(deformed).observations)))


def _select(camera: CameraJob) -> CameraJob:
    views = camera.setup.views
    guess = camera.guess
    inliers = camera.inliers
    assert guess is not None
    assert inliers is not None
    screened = camera.setup.with_views(views.weighted(views.weight * inliers))
    if screened.automatic and not camera.selects_model:
        flexible = model_selection.fit_flexible_lens(screened, guess)
        camera = replace(camera, setup=flexible.setup.with_views(views))
        starts = [Start(flexible.fit.problem, flexible.fit.state)]
    elif screened.automatic:
        board = model_selection.Board(views, camera.possible_deformation(), may_flex=not camera.in_rig)
        setup, start, selection = model_selection.select(screened, guess, board)
        camera = replace(camera, setup=setup.with_views(views), selection=selection)
        starts = [start]
    else:
        starts = starts_from_guess(screened, guess)
        if "fx" in screened.initial and (from_user := direct_start(screened)):
            starts.append(from_user)
    options = camera.setup.options
    if not options.robust and not camera.setup.point_offsets and len(starts) == 1:
        return replace(camera, start=Start(starts[0].problem.without_cache(), starts[0].state))

    fit = best_fit(starts, COARSE, 40)
    if options.robust:
        fit = reject_outliers(fit.problem.replace(views=views), fit.state, inliers, options.outlier_threshold)
    if camera.setup.point_offsets:
        fit = add_point_offsets(fit, views)
    if camera.setup.point_offsets and options.robust:  # A point that is only misprinted is no outlier.
        inliers = fit.problem.views.weight > 0
        fit = reject_outliers(fit.problem.replace(views=views), fit.state, inliers, options.outlier_threshold)
    camera.setup.check(fit.problem.views.weight)
    kept = (fit.problem.views.weight[0] > 0).any(-1)
    camera = camera.keep_views(
        kept, "most of its points fit no pose (is it misnumbered, blurred or from another camera?)"
    )
    return replace(camera, start=Start(fit.problem.select_poses(kept), fit.state.select_views(kept)))


@torch.no_grad()
def fit_alone(camera: CameraJob, tolerance: float = TOLERANCE) -> tuple[CameraJob, Fit]:
    """Take one camera through the steps up to the bundle adjustment, for a fit that only prepares another."""
    with Job({SINGLE: camera}).inference_mode():
        job = Job({SINGLE: camera if camera.start else select_model(initialize(camera))})
        fit, _ = refine(job, bundle_adjust(job, tolerance=tolerance))
    return job.first, fit._replace(problem=fit.problem.without_cache())


def place_unknown_origins(camera: CameraJob) -> CameraJob:
    """If the board deformation is fitted, put the views of unknown origin where they fit it best."""
    given = camera.observations
    if camera.setup.deformation is None or camera.origins_placed or given.origin_known.all():
        return camera
    smooth = camera.with_setup(point_offsets=False)
    trial = smooth.keep_views(given.origin_known, "its origin is unknown")
    trial.setup.check()
    # The deformation comes from the other views. Their camera may be poor where these views lie, so this runs twice.
    for _ in range(2):
        _, fit = fit_alone(trial)
        trial = smooth.with_placed_views(place_views(given, fit.problem, fit.state.shared, given))
    return camera.with_placed_views(trial.observations)
