"""What is doubtful about a calibration, in plain words, and what to do about it.

The checks are many small array operations, so they run in NumPy, on one copy from the device.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.calibration.trust.accuracy import REGIONS, Accuracy
from torchlens.calibration.trust.folds import Folds
from torchlens.data.observations import Observations
from torchlens.errors import counted, listed
from torchlens.solver import Fit

LEAST_TILT = 4.0  # degrees between the views' planes and their mean
UNSURE_FOCAL = 0.02  # standard deviation over the focal length
UNSURE_SHIFT = 0.02  # the pixels that one standard deviation moves, over the diagonal
LEAST_COVERAGE = 0.4  # the points' convex hull over the image
BARE_SIDE = 0.2  # of the image's width or height, with no point
# A named model's uncertainty is worked out only under this coverage: it takes as long as a small calibration.
GOOD_COVERAGE = 0.7
LARGE_RMS = 1e-3  # over the diagonal, and at least a pixel
# Structure matters if it is most of the error, and large enough for a user to act on.
STRUCTURE_SHARE, NEIGHBOUR_CORRELATION, NOTICEABLE = 0.3, 0.75, 0.15
BAD_VIEW = 3.0  # a view's RMS over the median view's
MANY_OUTLIERS = 0.03
SAME_VIEW = 0.25  # pixels

_TURNS = np.arange(16) * (math.tau / 16)
_COMPASS = np.stack([np.cos(_TURNS), np.sin(_TURNS)])
_GRID = np.stack(np.meshgrid((np.arange(18) + 0.5) / 18, (np.arange(12) + 0.5) / 12), -1)
_GRID_REACH = _GRID @ _COMPASS


class Choices(NamedTuple):
    """What the user has done already, and so must not be advised to do."""

    automatic: bool
    held: bool  # the whole camera was given, so these views need not cover its image
    robust: bool
    monotonic: bool
    tried_shape: bool
    tried_offsets: bool
    tried_pupil: bool


class Evidence(NamedTuple):
    """A fit, and what a ``Calibration`` says of it under the same names."""

    fit: Fit
    folds: Folds
    observations: Observations
    residuals: Tensor
    inliers: Tensor
    sse: float
    rms: float
    std: dict[str, float]
    correlation: float  # see neighbour_correlation
    accuracy: Callable[[], Accuracy]
    choices: Choices


def diagnose(evidence: Evidence) -> list[str]:
    used = evidence.inliers.cpu().numpy()
    pixels = evidence.observations.image_points.detach().cpu().numpy()
    index = np.flatnonzero(used)
    # Coordinates come first, which is the order that NumPy reduces quickly.
    spots, errors = (a.reshape(-1, 2).T.take(index, 1) for a in (pixels, evidence.residuals.cpu().numpy()))
    spots = spots / np.array(evidence.observations.image_size)[:, None]
    return [
        *_many_outliers(evidence, len(index)),
        *_convergence(evidence),
        *_unmodelled(evidence),
        *_geometry(evidence),
        *_undetermined(evidence),
        *(() if evidence.choices.held else _coverage(evidence, spots)),
        *_misfit(evidence, spots, errors),
        *_bad_views(evidence, errors, index // used.shape[1]),
        *_duplicates(evidence, pixels, used),
    ]


def _many_outliers(evidence: Evidence, kept: int) -> Iterator[str]:
    rejected = int((evidence.observations.weights > 0).sum()) - kept
    if rejected > MANY_OUTLIERS * (kept + rejected):
        cure = "If they gather at the image's edge, try model=auto; otherwise check the detections."
        if evidence.choices.automatic:
            cure = "Check the detections."
        yield f"{rejected:,} points ({rejected / (kept + rejected):.0%}) were rejected as outliers. {cure}"


def _convergence(evidence: Evidence) -> Iterator[str]:
    fit, folds, choices = evidence.fit, evidence.folds, evidence.choices
    if not fit.converged:
        simpler = "Add views" if choices.automatic else "Choose a simpler model or add views"
        yield (
            f"The fit did not converge in {counted(fit.iterations, 'iteration')}. {simpler}; if a Trainer stopped it, "
            "train for longer."
        )
    if folds.in_data:
        cure = "Check the points' numbering" if choices.automatic else "Choose another model"
        yield f"The lens folds or has a pole among the observed points, so some have no ray. {cure}."
    elif folds.in_image and not choices.held:
        yield (
            "The lens folds or has a pole in the image, beyond the observed points; pixels past a fold are masked. "
            "That is harmless in a fisheye's dark corners. Otherwise photograph the target nearer the corners"
            + ("." if choices.monotonic else ", or set monotonic=true.")
        )


def _unmodelled(evidence: Evidence) -> Iterator[str]:
    lens = evidence.fit.problem.camera.distortion
    if others := [name for name, p in lens.named_parameters() if p.requires_grad and name != "coefficients"]:
        yield f"Only a lens's coefficients are fitted, so {listed(others)} stayed as given. Put them in coefficients."
    focus = evidence.observations.focus
    if focus is not None and not lens.focus_coefficient and (focus != focus[0]).any():
        yield "The views were taken at several focus settings, but this model has one. Use model=focus."


def _geometry(evidence: Evidence) -> Iterator[str]:
    fit, views = evidence.fit, evidence.fit.problem.views
    if not evidence.std["fx"] or not views.flat.all():
        return
    normals = (fit.state.rotation[0] @ views.axes[0, :, :, 2:])[..., 0].cpu().numpy()
    normals = normals * np.sign(normals @ normals[0] + 1e-12)[:, None]
    mean = normals.mean(0)
    tilt = math.degrees(math.acos(min((normals @ mean).min() / np.linalg.norm(mean), 1)))
    if len(normals) > 1 and tilt < LEAST_TILT:
        yield (
            f"The views are too parallel to fix the focal length: their tilt differs by only {tilt:.1f} degrees. "
            "Add views with the target tilted by 20 to 45 degrees, in different directions."
        )
    elif len(normals) < 3:
        yield (
            f"Only {counted(len(normals), 'view')}: nothing checks the result. Add views at other tilts; "
            "ten or more is usual."
        )


def undetermined(fit: Fit, std: Mapping[str, float]) -> list[str]:
    """The camera's parameters, other than the focal lengths, for which other values fit as well."""
    camera = fit.problem.camera
    if camera.distortion.free_form:
        return []  # Where a free-form lens is unsure is for the uncertainty map to show.
    effects = (fit.normal.shared[0].diagonal()[:-1] / fit.problem.views.weight.square().sum()).sqrt().tolist()
    limit = UNSURE_SHIFT * math.hypot(*camera.image_size)
    loose = [
        name
        for (name, *_), effect in zip(fit.problem.layout.columns, effects)
        if name not in ("fx", "fy") and std[name] * effect > limit
    ]
    return sorted(loose, key=lambda name: name not in camera.distortion.names)


def _undetermined(evidence: Evidence) -> Iterator[str]:
    fit, camera = evidence.fit, evidence.fit.problem.camera
    fx, spread = fit.values["fx"], evidence.std["fx"]
    # A projection with coefficients trades them against fx, which is then not the focal length.
    if spread > UNSURE_FOCAL * fx and not camera.projection.names:
        yield (
            f"The focal length is poorly determined: {fx:.0f} +- {spread:.0f} px. Add views with more tilt, and "
            "closer, so that the target fills more of the image."
        )
    if evidence.choices.automatic:
        return  # Its uncertainty covers the other models too, and says more than any parameter's.
    if loose := undetermined(fit, evidence.std):
        yield (
            f"The data cannot determine {listed(loose)}: other values fit as well. Choose a simpler model, hold "
            f"{'them' if len(loose) > 1 else 'it'} with fixed=[...], or add views that reach the corners at more tilts."
        )


def _coverage(evidence: Evidence, spots: np.ndarray) -> Iterator[str]:
    # A large product in NumPy wakes threads of its own, which then spin on the cores that torch needs.
    reach = (torch.from_numpy(_COMPASS).T @ torch.from_numpy(spots)).amax(1).numpy()
    covered = (reach >= _GRID_REACH).all(-1)
    ninths = covered.reshape(3, 4, 3, 6).mean((1, 3))
    bare_side = max(spots.min(1).max(), 1 - spots.max(1).min()) > BARE_SIDE
    is_sparse = covered.mean() < LEAST_COVERAGE or bare_side
    is_judged = evidence.choices.automatic or is_sparse or covered.mean() < GOOD_COVERAGE
    guess = evidence.accuracy().warning() if is_judged else None
    if is_sparse:
        bare = [region for region, share in zip(REGIONS, ninths.ravel()) if share < 0.25] or ["edges"]
        cure = f"The lens is a guess elsewhere: add views with the target at the {listed(bare, 9)}."
        yield f"The points cover only {covered.mean():.0%} of the image. {guess or cure}"
    elif guess is not None:
        yield guess


def neighbour_correlation(residuals: Tensor, inliers: Tensor) -> float:
    """Between the errors of points that follow each other. Noise has none."""
    errors = (residuals if inliers.all() else residuals[inliers]).flatten()
    return float(errors[2:] @ errors[:-2] / (errors @ errors).clamp(min=1e-300))


def _untried(evidence: Evidence) -> str:
    """A sentence of advice on structure in the residuals."""
    choices, options = evidence.choices, []
    if not choices.automatic and not evidence.fit.problem.camera.distortion.free_form:
        options.append("model=auto")
    if not choices.tried_offsets:
        options.append("target_warp=points" if choices.tried_shape else "target_warp=true")
    if not choices.tried_pupil:
        options.append("pupil=true")
    retake = "a stiffer target, held still, with the focus and any stabiliser locked"
    return f"Try {' or '.join(options)}; or use {retake}." if options else f"Use {retake}."


def _misfit(evidence: Evidence, spots: np.ndarray, errors: np.ndarray) -> Iterator[str]:
    noticeable = NOTICEABLE * max(1, math.hypot(*evidence.observations.image_size) / 2500)
    if evidence.rms < noticeable:
        return
    # The part of the error that repeats wherever views share a cell, less what chance would give.
    column, row = (spots * 12).clip(0, 11).astype(int)
    cell = column + 12 * row
    counts = np.bincount(cell)
    between = float(sum((np.bincount(cell, axis) ** 2 / np.maximum(counts, 1)).sum() for axis in errors))
    cells = np.count_nonzero(counts)
    share = (between / evidence.sse - cells / len(cell)) / max(1 - cells / len(cell), 0.5)
    correlation, cure = evidence.correlation, _untried(evidence)
    if len(cell) > 3 * cells and share > STRUCTURE_SHARE and evidence.rms * math.sqrt(share) > noticeable:
        yield (
            "Structure is left in the residuals: "
            f"{share:.0%} of the error repeats across the image, so the model misses part of the lens. {cure}"
        )
    elif correlation > NEIGHBOUR_CORRELATION and evidence.rms > 2 * noticeable:
        yield (
            f"Structure is left in the residuals: neighbouring points err together (correlation {correlation:.2f}). "
            f"The target may be bent or have moved during exposure, or the model may be too simple. {cure}"
        )
    elif evidence.rms > max(LARGE_RMS * math.hypot(*evidence.observations.image_size), 1.0):
        yield (
            f"The RMS error of {evidence.rms:.2f} px is large. "
            f"Check the detections and the target's size{'' if evidence.choices.robust else ', and use robust=true'}."
        )


def _bad_views(evidence: Evidence, errors: np.ndarray, view: np.ndarray) -> Iterator[str]:
    rms = np.sqrt(np.bincount(view, (errors**2).sum(0)) / np.bincount(view))
    typical = np.sort(rms)[(len(rms) - 1) // 2]
    if bad := [
        f"{evidence.observations.names[i]} ({rms[i]:.2f} px)"
        for i in np.flatnonzero(rms > max(BAD_VIEW * typical, 0.3))
    ]:
        yield f"Bad views, against a typical RMS of {typical:.2f} px: {listed(bad)}. Retake or remove them."


def _duplicates(evidence: Evidence, pixels: np.ndarray, used: np.ndarray) -> Iterator[str]:
    order = np.argsort((pixels[..., 0] * used).sum(1) / used.sum(1), kind="stable")
    first = pixels[order, used.argmax(1)[order]]
    pairs, names = [], evidence.observations.names
    for gap in (1, 2, 3):
        for n in np.flatnonzero(np.abs(first[gap:] - first[:-gap]).max(1) < 4 * SAME_VIEW):
            a, b = sorted((order[n], order[n + gap]))
            both = used[a] & used[b]
            if both.any() and np.abs(pixels[a, both] - pixels[b, both]).mean() < SAME_VIEW:
                pairs.append(f"{names[a]} and {names[b]}")
    if pairs:
        yield (
            f"Duplicate views, which make the stated errors too small: {listed(pairs, 4)}. Remove the copies, and "
            "move the target between photographs."
        )
