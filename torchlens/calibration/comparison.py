"""Fitting several models to the same points, and ranking them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch

from torchlens.calibration.contest import Contest
from torchlens.calibration.result import Calibration
from torchlens.calibration.setup import ModelLike, as_model
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError, unknown
from torchlens.files import PathLike, write_table
from torchlens.models.catalog import Model
from torchlens.progress import working

MA_MODELS = tuple(f"ma{n}" for n in range(1, 11))
CRITERIA = ("sse", "gaic", "gmdl", "held_out")
# The noise level comes from ma4, as in the paper, unless its J is this many times the best.
_UNFIT_REFERENCE = 2.0


@dataclass
class Row:
    """One model's scores: lower is better. If it failed, they are NaN and ``error`` says why."""

    model: str
    coefficients: int = 0
    sse: float = math.nan
    rms: float = math.nan
    gaic: float = math.nan
    gmdl: float = math.nan
    held_out: float = math.nan
    result: Calibration | None = None
    error: str = ""


@dataclass
class Comparison:
    """Rows in the order of the models given; ``comparison["ma4"]`` finds one by name."""

    rows: list[Row]
    noise_from: str

    def __getitem__(self, model: str) -> Row:
        for row in self.rows:
            if row.model == model:
                return row
        raise unknown("model", model, [row.model for row in self.rows])

    def ranking(self, by: str = "gaic") -> list[str]:
        """The models that fitted, best first, by ``sse`` (J), ``gaic``, ``gmdl`` or ``held_out`` RMS."""
        if by not in CRITERIA:
            raise unknown("criterion", by, CRITERIA)
        return [row.model for row in sorted((r for r in self.rows if r.result), key=lambda r: getattr(r, by))]

    def _ranks(self, row: Row) -> list[int]:
        return [self.ranking(by).index(row.model) + 1 for by in CRITERIA]

    def table(self) -> str:
        width = max(len(row.model) for row in self.rows) + 1
        titles = "".join(f"{title:>13}     " for title in ("J", "GAIC", "GMDL", "held-out RMS"))
        lines = [f"{'model':<{width}}   p{titles}".rstrip()]
        for row in map(self.__getitem__, self.ranking()):
            cells = "".join(
                f"{getattr(row, by):13.4f} {f'({rank})':<4}" for by, rank in zip(CRITERIA, self._ranks(row))
            )
            lines.append(f"{row.model:<{width}} {row.coefficients:3}{cells}".rstrip())
        lines += [f"{row.model:<{width}} failed: {row.error}" for row in self.rows if row.error]
        return "\n".join([*lines, f"Ranks are in brackets. GAIC and GMDL take the noise level from {self.noise_from}."])

    def write_csv(self, path: PathLike) -> None:
        header = [
            "model",
            "coefficients",
            "rms",
            "J",
            *CRITERIA[1:],
            "rank_J",
            *(f"rank_{by}" for by in CRITERIA[1:]),
            "warnings",
            "error",
        ]
        rows = [
            [
                row.model,
                row.coefficients,
                row.rms,
                *(getattr(row, by) for by in CRITERIA),
                *self._ranks(row),
                " ".join(row.result.warnings),
                "",
            ]
            if row.result
            else [row.model, *[""] * (len(header) - 2), row.error]
            for row in self.rows
        ]
        write_table(path, header, rows)

    def __str__(self) -> str:
        return self.table()


@torch.no_grad()
def compare(
    observations: Observations,
    models: Iterable[ModelLike] = MA_MODELS,
    *,
    robust: bool = False,
    **options: Any,
) -> Comparison:
    """Fit each model from one shared start, with no distortion, and score it. Options are ``calibrate``'s.

    With ``robust``, outliers are found once and left out for every model, so the scores stay comparable.
    """
    from tqdm import tqdm

    chosen = {model.name: model for model in map(as_model, [models] if isinstance(models, str) else models)}
    if not chosen:
        raise CalibrationError("There are no models to compare.")
    own = {name: options.pop(name) for name in ("fixed", "initial") if name in options}
    with working("Finding a start"):
        contest = Contest.of(observations, robust, **options)

    def score(model: Model) -> Row:
        try:
            contestant = contest.enter(model, **own)
        except (CalibrationError, RuntimeError) as error:
            return Row(model.name, error=str(error))
        result, layout = contestant.result, contestant.fit.problem.layout
        count = sum(map(layout.is_free, (*model.projection.names, *model.distortion.names)))
        return Row(model.name, count, result.sse, result.rms, held_out=contestant.held_out(), result=result)

    rows = [score(model) for model in tqdm(chosen.values(), "Comparing", leave=False, disable=None)]
    fitted = [row for row in rows if row.result]
    if not fitted:
        return Comparison(rows, "no model")
    best = min(fitted, key=lambda row: row.sse)
    reference = next((row for row in rows if row.model == "ma4"), None) or score(Model("ma4"))
    reference = reference if reference.sse <= _UNFIT_REFERENCE * best.sse else best
    points = int((contest.plan.setup.views.weight > 0).sum())
    noise2 = max(reference.sse / (points - 2), 1e-300)
    for row in fitted:
        row.gaic = row.sse + 2 * (points + row.coefficients) * noise2
        row.gmdl = row.sse - (points + row.coefficients) * noise2 * math.log(noise2 / observations.image_size[0] ** 2)
    return Comparison(rows, reference.model)
