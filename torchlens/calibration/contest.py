"""Several models on the same points, from one shared start."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torchlens.calibration import choice, fitting, offsets, pipeline, start
from torchlens.calibration.conclusion import conclude
from torchlens.calibration.plan import Plan
from torchlens.calibration.result import Calibration
from torchlens.calibration.screening import skip_notices
from torchlens.calibration.setup import Options
from torchlens.data.observations import Observations
from torchlens.models.catalog import Model
from torchlens.solver import Fit, solve


class Contestant(NamedTuple):
    result: Calibration
    fit: Fit

    def held_out(self) -> float:
        """The cross-validated RMS, in pixels."""
        return choice.rms(choice.held_out(self.fit), self.fit.problem.views)


@dataclass(frozen=True)
class Contest:
    plan: Plan
    sketch: start.Sketch
    switches: dict[str, Any]

    @classmethod
    def of(cls, observations: Observations, robust: bool, **switches: Any) -> "Contest":
        """With ``robust``, outliers are found once and left out for every model, so the scores stay comparable."""
        switches = switches | {name: switches.get(name) or False for name in ("target_warp", "pupil")}
        plan = Plan.of(_screened(observations, **switches) if robust else observations, robust=False, **switches)
        plan = pipeline.with_origins(plan)
        survey = start.survey(plan.setup.views, observations.image_size, False)
        return cls(plan.but(automatic=False, surveyed=True), start.Sketch.of(survey), switches)

    @property
    def widest(self) -> float:
        """How far off the axis the points go, in degrees."""
        return self.plan.setup.views.widest(self.sketch.state)

    def enter(self, model: Model, **own_options: Any) -> Contestant:
        """A whole calibration under this model. ``own_options`` are ``fixed`` and ``initial``."""
        options = Options.of(model, self.plan.setup.image_size, robust=False, **self.switches | own_options)
        plan = self.plan.but(setup=replace(self.plan.setup, model=model, options=options))
        plan.setup.check()
        fit = fitting.best_fit(start.adopt(plan.setup, self.sketch))
        if plan.setup.offsets:
            fit = offsets.with_offsets(fit, plan.setup.views)
            fit = solve(fit.problem, fit.state)
        fit, folds = pipeline.settle(plan, fit)
        return Contestant(conclude(plan, fit, folds), fit)


def _screened(observations: Observations, **switches: Any) -> Observations:
    """The observations with their outliers at zero weight."""
    result = pipeline.run(observations, "auto", robust=True, **switches)
    kept = result.observations[:]
    kept.weights = kept.weights * result.inliers
    kept.remarks = [*kept.remarks, *skip_notices(result.skipped)]
    return kept
