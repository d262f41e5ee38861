"""Múgica's practice: add terms in stages, for as long as they are real."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchlens.calibration import Calibration, Contest
from torchlens.data.observations import Observations
from torchlens.models.catalog import Model
from torchlens.models.orthogonal_terms import STAGES

# A term is significant if it is this many standard deviations from zero.
SIGNIFICANT = 3.0
# Degrees off the axis beyond which the basis goes over the equidistant projection.
WIDE = 55.0
# The longer basis must lower the held-out squared error by this share.
WORTHWHILE = 0.01


@dataclass(frozen=True)
class Stage:
    """``added`` are the significant terms that this stage tried; ``kept`` says whether they helped."""

    basis: str
    added: tuple[str, ...]
    kept: bool
    held_out: float
    result: Calibration


@dataclass(frozen=True)
class StagedFit:
    """Every stage of both bases. ``result`` is the last kept stage of the better one, or in a tie the shorter."""

    stages: list[Stage]
    best: Stage

    @property
    def result(self) -> Calibration:
        return self.best.result

    def __str__(self) -> str:
        lines = ["basis     terms    RMS  held-out  added"]
        for stage in self.stages:
            verdict = (" ".join(stage.added) or "nothing") + ("" if stage.kept else " (not kept)")
            count = len(stage.result.camera.distortion.names)
            lines.append(f"{stage.basis:<9} {count:5} {stage.result.rms:6.3f} {stage.held_out:9.3f}  {verdict}")
        return "\n".join(
            [
                *lines,
                f"Best: the {self.best.basis} basis, with {len(self.result.camera.distortion.names)} terms.",
            ]
        )


@torch.no_grad()
def fit_in_stages(
    observations: Observations,
    *,
    stages: Sequence[Sequence[str]] = STAGES,
    projection: str | None = None,
    robust: bool = True,
    **switches: Any,
) -> StagedFit:
    """Fit both orthogonal bases, a group of terms at a time. ``switches`` are ``calibrate``'s.

    Within a group, the last insignificant term is dropped until all are significant. What remains is
    kept if it lowers the error on held-out views. ``tl.report.plot_stages`` draws the residuals.
    """
    contest = Contest.of(observations, robust, **switches)
    projection = projection or ("equidistant" if contest.widest > WIDE else "perspective")

    def model(basis: str, terms: Sequence[str]) -> Model:
        return Model(f"orthogonal_{basis}", projection, terms=list(terms))

    history, finals = [], []
    for basis in ("complete", "odd"):
        fitted = contest.enter(model(basis, []))
        current = Stage(basis, (), True, fitted.held_out(), fitted.result)
        history.append(current)
        for group in stages:
            added = list(group)
            while added:
                fitted = contest.enter(model(basis, [*current.result.camera.distortion.names, *added]))
                values, std = fitted.result.camera.values(), fitted.result.std
                weak = [name for name in added if abs(values[name]) < SIGNIFICANT * std[name]]
                if not weak:
                    break
                added.remove(weak[-1])
            if not added:
                history.append(replace(current, added=(), kept=False))
                continue
            held_out = fitted.held_out()
            history.append(Stage(basis, tuple(added), held_out < current.held_out, held_out, fitted.result))
            if history[-1].kept:
                current = history[-1]
        finals.append(current)
    simpler, richer = sorted(finals, key=lambda stage: (len(stage.result.camera.distortion.names), stage.held_out))
    return StagedFit(history, richer if richer.held_out**2 < (1 - WORTHWHILE) * simpler.held_out**2 else simpler)
