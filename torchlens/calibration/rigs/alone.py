"""Each camera on its own first: its model, its outliers and its poses. Then the one target that they all saw."""

from dataclasses import replace

from torchlens.calibration import pipeline
from torchlens.calibration.plan import Plan
from torchlens.calibration.rigs.plan import RigPlan, about
from torchlens.errors import CalibrationError
from torchlens.solver import ROUGH, Fit, solve

# The joint fit goes on from here, so the last digits do not matter.
TOLERANCE = ROUGH / 100


def _fitted(plan: Plan) -> tuple[Plan, Fit]:
    plan, beginning = pipeline.begin(plan)
    return plan, pipeline.settle(plan, solve(*beginning, TOLERANCE))[0]


def fit_each(rig: RigPlan) -> tuple[RigPlan, list[Fit]]:
    """Also gives the plan with every camera's model and views decided."""
    done = {}
    for name, plan in rig.plans.items():
        with about(name):
            done[name] = _fitted(plan)
    if any(plan.setup.shape is not None for plan, _ in done.values()):
        done = {name: _with_shape(rig, name, *pair) for name, pair in done.items()}
    rig = rig.but(plans={name: plan for name, (plan, _) in done.items()})
    rig.require_links()
    return rig, [fit for _, fit in done.values()]


def _with_shape(rig: RigPlan, name: str, plan: Plan, fit: Fit) -> tuple[Plan, Fit]:
    """What one camera shows of the target holds for all, and a lens that was chosen without it may be the wrong one."""
    is_placed = plan.observations.origin_known.all()
    if plan.setup.shape is not None or (is_placed and not plan.automatic):
        return plan, fit
    try:
        again, fit = _fitted(rig.fresh(name, target_warp=True))
    except CalibrationError:  # Its own views cannot show the shape. The others' will.
        return plan, fit
    return again.but(setup=replace(again.setup, options=replace(again.setup.options, target_warp=None))), fit
