"""Fitting one model, and making sure that its optimum is the right one."""

import math

from torchlens.calibration import start
from torchlens.calibration.setup import Setup
from torchlens.errors import CalibrationError
from torchlens.solver import MAX_ITERATIONS, TOLERANCE, CameraStage, Fit, solve

# A quick start's optimum is checked against the survey's if the lens is longer than this many
# diagonals, since poses and principal point are then ambiguous, or if its RMS is suspect. As shares
# of the diagonal: under the first it never is, over the second always, and in between only if
# neighbouring points err together, which noise does not.
LONG_LENS = 2.0
SUSPECT_RMS = (6e-4, 3e-3)
SUSPECT_CORRELATION = 0.15


def best_fit(starts: list[start.Start], tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS) -> Fit:
    return min(
        (solve(problem, state, tolerance, max_iterations) for problem, state in starts),
        key=lambda fit: fit.cost,
    )


def doubtful(setup: Setup, fit: Fit) -> bool:
    diagonal = math.hypot(*setup.image_size)
    rms = math.sqrt(fit.cost / float(setup.views.weight.square().sum())) / diagonal
    fx, fy = _focals(fit)
    if not (fit.converged and rms < SUSPECT_RMS[1] and 0 < min(fx, fy) <= max(fx, fy) < LONG_LENS * diagonal):
        return True
    if rms < SUSPECT_RMS[0]:
        return False
    errors = fit.problem.residuals(fit.state)[0]
    return bool((errors[:, 1:] * errors[:, :-1]).sum() > SUSPECT_CORRELATION * errors.square().sum())


def second_opinion(setup: Setup, fit: Fit) -> Fit:
    """The better of a quick start's optimum and, if that is doubtful, the survey's."""
    if not doubtful(setup, fit):
        return fit
    try:
        other = best_fit(start.adopt(setup, start.Sketch.of(start.survey(setup.views, setup.image_size, False))))
    except CalibrationError:
        if fit.cost < math.inf and is_camera(fit):
            return fit
        raise
    fits = [start.reseat(each) for each in (fit, other) if is_camera(each)]
    return min(fits, key=lambda each: each.cost, default=other)


def _focals(fit: Fit) -> tuple[float, float]:
    values = fit.values
    return values["fx"], values["fy"]


def is_camera(fit: Fit) -> bool:
    return bool(fit.state.shared.isfinite().all()) and min(_focals(fit)) > 0


def require_camera(fit: Fit) -> None:
    if not (fit.cost < math.inf and is_camera(fit)):
        raise CalibrationError(
            "No camera fits these views. Check that the points are numbered as the target's are, and that the "
            "target's tilt differs between views."
        )


def reframe(setup: Setup, fit: Fit) -> Fit:
    """Lay a basis that depends on the image out again for the fitted focal length, until the two agree."""
    lens = setup.model.distortion
    if lens.free_form or fit.problem.camera.distortion is lens:
        return fit
    for _ in range(8):
        framed_for, fitted = float(fit.problem.camera.focal[0]), abs(math.prod(_focals(fit))) ** 0.5
        if abs(fitted / framed_for - 1) < 1e-9:
            break
        fit = solve(fit.problem.replacing(CameraStage(setup.problem(fit.values).camera)), fit.state)
    return fit
