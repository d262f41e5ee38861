"""Each camera on its own first: its model, its outliers and its poses. Then the one target that they all saw."""

from dataclasses import replace
from typing import NamedTuple

import torch

from torchlens.calibration import pipeline
from torchlens.calibration.plan import Plan
from torchlens.calibration.rigs.plan import RigPlan, about
from torchlens.errors import CalibrationError
from torchlens.solver import ROUGH, Fit, covariance, solve

# The joint fit goes on from here, so the last digits do not matter.
TOLERANCE = ROUGH / 100
# Among many cameras, one may find a shape by chance. So it takes this share of them, or one whose shape is this many
# times its own uncertainty, in the mean square.
ENOUGH, DECISIVE = 1 / 3, 6.0


class _Alone(NamedTuple):
    plan: Plan
    fit: Fit

    @classmethod
    def of(cls, plan: Plan) -> "_Alone":
        plan, beginning = pipeline.begin(plan)
        fit = pipeline.settle(plan, solve(*beginning, TOLERANCE))[0]
        return cls(plan, fit._replace(problem=fit.problem.lean()))

    def is_decisive(self) -> bool:
        assert self.plan.setup.shape is not None
        names, layout = self.plan.setup.shape.names, self.fit.problem.layout
        values, rows = layout.take(self.fit.state.shared[0], *names), list(map(layout.index, names))
        weighted = torch.linalg.solve_ex(covariance(self.fit)[0, rows][:, rows], values)[0]
        return not values @ weighted < DECISIVE * len(names)


def fit_each(rig: RigPlan) -> tuple[RigPlan, list[Fit]]:
    """Also gives the plan with every camera's model and views decided."""
    done = {}
    for name, plan in rig.plans.items():
        with about(name):
            done[name] = _Alone.of(plan)
    shaped = [each for each in done.values() if each.plan.setup.shape is not None]
    is_shaped = len(shaped) >= ENOUGH * len(done) or any(each.is_decisive() for each in shaped)
    done = {name: _agreeing(rig, name, each, is_shaped) for name, each in done.items()}
    rig = rig.but(plans={name: each.plan for name, each in done.items()})
    rig.require_links()
    return rig, [each.fit for each in done.values()]


def _agreeing(rig: RigPlan, name: str, own: _Alone, is_shaped: bool) -> _Alone:
    """A lens that was chosen for another target than the rig's may be the wrong one, and is chosen again."""
    has_nothing_to_decide = is_shaped and own.plan.observations.origin_known.all() and not own.plan.automatic
    if (own.plan.setup.shape is not None) == is_shaped or has_nothing_to_decide:
        return own
    try:
        plan, fit = _Alone.of(rig.fresh(name, target_warp=is_shaped))
    except CalibrationError:
        if not is_shaped:
            raise
        return own  # Its own views cannot show the shape. The others' will.
    return _Alone(plan.but(setup=replace(plan.setup, options=replace(plan.setup.options, target_warp=None))), fit)
