"""Monte-Carlo studies with a virtual camera."""

import hashlib
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlens.analysis import directions
from torchlens.analysis.trials import calibrate_trials
from torchlens.calibration import ModelLike, as_model, comparable_values
from torchlens.data.targets import Chessboard, Target
from torchlens.data.virtual import VirtualCamera
from torchlens.errors import CalibrationError
from torchlens.files import PathLike, write_table, write_whole
from torchlens.geometry.camera import Camera
from torchlens.geometry.description import describe
from torchlens.models.catalog import Model
from torchlens.models.coefficients import whole_number
from torchlens.version import __version__

# Trials are solved and saved in blocks of about this many points.
BLOCK_POINTS = 1_500_000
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
    """One quantity over the converged trials of one setting."""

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


def _block(
    virtual: VirtualCamera, model: Model, noise: float, trials: int, options: dict[str, Any]
) -> Iterator[list[Any]]:
    """Rows of trial, converged, quantity, estimate, truth and std."""
    truth = virtual.camera
    fitted = calibrate_trials(virtual.observe(noise), trials, model, **options)
    pixels = truth.pixel_grid(17, 13)
    rays, valid = truth.unproject(pixels)
    gaps = directions.align(fitted.template, fitted.values, rays[valid], pixels[valid])[1]
    known = comparable_values(truth, model)
    columns = fitted.converged, fitted.values, fitted.std, fitted.rms, gaps
    for trial, (converged, values, stds, rms, gap) in enumerate(zip(*(column.tolist() for column in columns))):
        for name, value, std in zip(fitted.names, values, stds):
            if name != "skew" or options.get("skew"):
                yield [trial, converged, name, value, known.get(name), std]
        yield [trial, converged, "rms", rms, None, None]
        yield [trial, converged, "pixel_error", gap, 0.0, None]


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
    **options: Any,
) -> Study:
    """Calibrate true ``cameras`` ``trials`` times for every combination of the settings.

    Each trial has fresh poses and noise, which depend only on ``seed`` and its own setting, and all
    ``models`` see the same data. With ``out``, finished blocks are saved there and reused by the same
    call after an interruption, and study.csv and summary.csv are written. ``options`` are those of
    :func:`calibrate_trials`.
    """
    from tqdm import tqdm

    truths = {"camera": cameras} if isinstance(cameras, Camera) else dict(cameras)
    target, trials = target or Chessboard(9, 6, 0.025), whole_number("trials", trials, 1, 10**8)
    counts = [whole_number("views", count, 1, 10**5) for count in _several(views)]
    factors = (
        truths,
        [as_model(model) for model in _several(models)],
        map(float, _several(noise)),
        counts,
        map(float, _several(tilt)),
    )
    work = []
    for setting in itertools.product(*factors):
        size = max(BLOCK_POINTS // (setting[3] * len(target.points)), 1)
        work += [(*setting, first, min(size, trials - first)) for first in range(0, trials, size)]
    if not work:
        raise CalibrationError("The study is empty: every setting needs at least one value.")
    result = Study([])
    try:
        for name, model, sigma, count, lean, first, size in tqdm(
            work, "Studying", leave=False, disable=None if progress is None else not progress
        ):
            data = describe(truths[name]), target, sigma, count, lean, first, size, seed
            key = _digest(__version__, data, model.name, model.distortion.coefficients.tolist(), options)
            saved = None if out is None else Path(out, "blocks", f"{key}.json")
            if saved is not None and saved.exists():
                rows = json.loads(saved.read_text())
            else:
                virtual = VirtualCamera(
                    truths[name], target, views=size * count, tilt=lean, seed=int(_digest(data), 16)
                )
                rows = list(_block(virtual, model, sigma, size, options))
                if saved is not None:
                    write_whole(saved, json.dumps(rows))
            result.records.extend(
                [Record._make((name, model.name, sigma, count, lean, first + t, *rest)) for t, *rest in rows]
            )
    finally:
        if out is not None and result.records:
            result.write(out)
    return result
