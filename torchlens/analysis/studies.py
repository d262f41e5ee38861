"""Monte-Carlo studies with a virtual camera."""

import hashlib
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlens.analysis import study_blocks
from torchlens.calibration import CalibrationOptions, Initial, ModelLike, TargetWarp, Uncertainty, distinct_models
from torchlens.data.handheld import Handheld, as_handheld
from torchlens.data.targets import Chessboard, Target
from torchlens.errors import CalibrationError, checks_keywords
from torchlens.files import PathLike, write_table, write_whole
from torchlens.geometry.camera import Camera
from torchlens.geometry.serialization import describe
from torchlens.models.catalog import Model
from torchlens.models.coefficients import whole_number
from torchlens.numerics.devices import follows_its_inputs
from torchlens.version import __version__

# Trials are solved and saved in blocks of about this many points.
BLOCK_POINTS = 1_500_000
# Saved blocks are reused only under the same number. Raise it when a change would give other rows.
METHOD = 4
# The default focus distances in focal lengths, and the focal length of a camera that states none.
FOCUS_MULTIPLES = (10, 20)
USUAL_FOCAL_LENGTH = 0.05
FACTORS = ("true_model", "model", "noise", "views", "tilt")


class Record(NamedTuple):
    """One quantity of one trial. ``truth`` and ``std`` are None where they have no meaning."""

    true_model: str
    model: str
    noise: float
    views: int
    tilt: float
    trial: int
    converged: bool
    quantity: str
    estimate: float
    truth: float | None
    std: float | None


class Statistics(NamedTuple):
    """One quantity over the converged ``trials`` of one setting. Those that ``failed`` are in no figure."""

    true_model: str
    model: str
    noise: float
    views: int
    tilt: float
    quantity: str
    trials: int
    failed: int
    mean: float
    bias: float
    spread: float
    predicted_spread: float
    rms_error: float


@dataclass(frozen=True)
class Study:
    """Besides the parameters, the quantities are ``rms`` and ``pixel_error``: the RMS distance from the
    true camera over the image, after aligning their rotation."""

    records: list[Record]

    def statistics(self) -> list[Statistics]:
        groups: dict[tuple[Any, ...], list[Record]] = defaultdict(list)
        for record in self.records:
            groups[(*record[: len(FACTORS)], record.quantity)].append(record)
        rows = []
        for key, records in groups.items():
            good = [(r.estimate, r.truth, r.std) for r in records if r.converged]
            estimate, truth, std = np.array(good or [(math.nan, None, None)], dtype=float).T
            spread = estimate.std(ddof=1) if len(good) > 1 else math.nan
            figures = (
                estimate.mean(),
                (estimate - truth).mean(),
                spread,
                np.sqrt((std**2).mean()),
                np.sqrt(((estimate - truth) ** 2).mean()),
            )
            rows.append(Statistics._make((*key, len(good), len(records) - len(good), *map(float, figures))))
        return rows

    def write(self, folder: PathLike) -> None:
        write_table(Path(folder, "study.csv"), Record._fields, self.records)
        write_table(Path(folder, "summary.csv"), Statistics._fields, self.statistics())


def _several(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _digest(*settings: Any) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=repr).encode()).hexdigest()[:15]


def _fitted_models(models: Any) -> list[Model | None]:
    """Return the distinct models, in order. None stands for ``auto``."""
    given = _several(models)
    fitted: list[Model | None] = [*distinct_models(model for model in given if model != "auto")]
    if "auto" in given:
        fitted.insert(given.index("auto"), None)
    return fitted


def _fingerprint(model: Model | None) -> tuple[Any, ...]:
    return ("auto",) if model is None else (model.name, *model.distortion.coefficients.tolist())


def _distances(given: Any, truth: Camera, models: list[Model | None]) -> list[float]:
    if given is None:
        if not any(model is not None and model.distortion.focus_coefficient for model in models):
            return []
        focal_length = truth.values().get("focal_length", 0.0) or USUAL_FOCAL_LENGTH
        return [multiple * focal_length for multiple in FOCUS_MULTIPLES]
    distances = [float(distance) for distance in _several(given)]
    if not all(distance > 0 for distance in distances):
        raise CalibrationError(f"focus_distances must be positive, not {distances}.")
    return distances


@checks_keywords
@follows_its_inputs
@torch.no_grad()
def study(
    cameras: Camera | Mapping[str, Camera],
    models: ModelLike | Iterable[ModelLike] = "brown",
    *,
    noise: float | Iterable[float] = 0.25,
    views: int | Iterable[int] = 10,
    tilt: float | Iterable[float] = 40.0,
    trials: int = 200,
    target: Target | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: bool | None = None,
    focus_distances: Iterable[float] | None = None,
    handheld: bool | Handheld = False,
    robust: bool = False,
    skew: bool = False,
    square_pixels: bool = False,
    target_warp: TargetWarp = None,
    pupil: bool | None = None,
    monotonic: bool = False,
    fixed: Iterable[str] = (),
    initial: Initial = None,
    outlier_threshold: float | None = None,
    max_iterations: int | None = None,
    uncertainty: Uncertainty | None = None,
) -> Study:
    """Calibrate true ``cameras`` ``trials`` times for every combination of the settings.

    Each trial has fresh poses and noise, which depend only on ``seed`` and its own setting, and all
    ``models`` see the same data. With ``out``, finished blocks are saved there and reused by the same
    call after an interruption, and study.csv and summary.csv are written. The other arguments are those of
    ``calibrate``; a named model takes only those of ``calibrate_trials``.

    A model may be ``"auto"``, which is not batched and so much slower. The views of a trial take the
    ``focus_distances`` in turn: by default 10 and 20 focal lengths if a focus model is fitted, and else none.
    ``handheld`` is that of ``VirtualCamera``, and gives each trial a board of its own. By default
    ``uncertainty`` is ``"auto"`` with it, and otherwise ``"noise"``, since the errors then are independent.

    Args:
        cameras: The true camera, or several by name.
        models: The model to fit, or several.
        noise: The standard deviation of each pixel coordinate, in pixels, or several.
        views: The number of views in each trial, or several.
        tilt: The largest tilt of the target in degrees, or several.
        trials: The number of calibrations for each combination.
        target: The target, which is a chessboard by default.
        seed: The seed of everything that is drawn at random.
        out: A folder for the results.
        progress: Whether to show a progress bar. By default it shows in a terminal.
        focus_distances: For a ``focus`` camera, the settings that the views take in turn.
        handheld: Add the errors of a real capture, as in ``VirtualCamera``.
        robust: As in ``calibrate``.
        skew: As in ``calibrate``.
        square_pixels: As in ``calibrate``.
        target_warp: As in ``calibrate``.
        pupil: As in ``calibrate``.
        monotonic: As in ``calibrate``.
        fixed: As in ``calibrate``.
        initial: As in ``calibrate``.
        outlier_threshold: As in ``calibrate``.
        max_iterations: As in ``calibrate``.
        uncertainty: As in ``calibrate``.

    Returns:
        The errors of every trial, which ``tl.report.plot_study`` draws.
    """
    from tqdm import tqdm

    sizes = as_handheld(handheld)
    uncertainty = uncertainty or ("noise" if sizes is None else "auto")
    defaults = vars(CalibrationOptions(robust=False))
    options = {
        name: value
        for name, value in vars(CalibrationOptions.from_arguments(locals())).items()
        if value != defaults[name]
    }
    focus_distances = None if focus_distances is None else _several(focus_distances)
    truths = {"camera": cameras} if isinstance(cameras, Camera) else dict(cameras)
    target = target or Chessboard(9, 6, 0.025)
    trials = whole_number("trials", trials, 1, 10**8)
    counts = [whole_number("views", count, 1, 10**5) for count in _several(views)]
    fitted = _fitted_models(models)
    quiet = None if progress is None else not progress
    distances = {name: _distances(focus_distances, truth, fitted) for name, truth in truths.items()}
    factors = truths, fitted, map(float, _several(noise)), counts, map(float, _several(tilt))
    work = []
    for setting in itertools.product(*factors):
        size = max(BLOCK_POINTS // (setting[3] * len(target.points)), 1)
        work += [(*setting, first, min(size, trials - first)) for first in range(0, trials, size)]
    if not work:
        raise CalibrationError("The study is empty: every setting needs at least one value.")
    result = Study([])
    try:
        for name, model, sigma, count, max_tilt, first, size in tqdm(work, "Studying", leave=False, disable=quiet):
            data = describe(truths[name]), target, sigma, count, max_tilt, first, size, seed
            key = _digest(__version__, METHOD, data, distances[name], _fingerprint(model), options, sizes)
            saved = None if out is None else Path(out, "blocks", f"{key}.json")
            if saved is not None and saved.exists():
                rows = json.loads(saved.read_text())
            else:
                own_seed = int(_digest(data), 16)
                block = study_blocks.Block(
                    truths[name], target, sigma, count, max_tilt, size, own_seed, distances[name], sizes
                )
                if model is None:
                    rows = list(study_blocks.automatic(block, options, quiet))
                else:
                    rows = list(study_blocks.batched(block, model, options))
                if saved is not None:
                    write_whole(saved, json.dumps(rows))
            setting = name, _fingerprint(model)[0], sigma, count, max_tilt
            result.records.extend(Record._make((*setting, first + trial, *rest)) for trial, *rest in rows)
    finally:
        if out is not None and result.records:
            result.write(out)
    return result
