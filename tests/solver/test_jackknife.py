"""The equations of groups of views, against refits that really leave the groups out."""

import pytest
import torch

import torchlens as tl
from tests.cameras import brown_camera
from tests.rigs import pair
from torchlens.calibration import SINGLE, CalibrationOptions, Job, prepare
from torchlens.calibration.target_shape import TargetShape
from torchlens.calibration.view_bends import estimate_view_bends
from torchlens.solver import GroupEquations, Groups, apply_step, solve


def fitted(views, **options):
    job = Job.create(views, dict.fromkeys(views, CalibrationOptions("ma4", robust=False, **options)), frames_of(views))
    return solve(*prepare(job).start)


def frames_of(views):
    return {name: {view: view for view in each.names} for name, each in views.items() if name != SINGLE}


def flexing(**options):
    fit = fitted(
        {SINGLE: tl.VirtualCamera(brown_camera(), views=9, handheld=tl.Handheld(flex=0.01)).observe(0.1)}, **options
    )
    stage = estimate_view_bends(fit, TargetShape.from_views(fit.problem.views)).stage
    return solve(*fit.problem.adding(stage, fit.state, after=None))


CASES = {
    "camera": lambda: fitted({SINGLE: tl.VirtualCamera(brown_camera(), views=9).observe(0.2)}),
    "bends and offsets": lambda: flexing(target_warp="points"),
    "rig": lambda: fitted(tl.VirtualRig(pair(), views=12).observe(0.1)),
    "rig with offsets": lambda: fitted(
        tl.VirtualRig(pair(), views=12, handheld=tl.Handheld(0, 0.003, 0, 0, 0, 0)).observe(0.1), target_warp="points"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@torch.no_grad()
def test_the_step_without_a_group_is_the_gauss_newton_step_of_the_other_views(case):
    fit = CASES[case]()
    labels = torch.arange(fit.state.rotation.shape[1]) % 4
    equations = GroupEquations.from_state(fit.problem, fit.state, Groups(labels, 4))
    size = len(equations.priors)
    steps = equations.steps(list(range(size - 1)), torch.eye(size).double()[-1])
    others = (labels != 1).nonzero()[:, 0]
    refit = solve(fit.problem.select_poses(others), fit.state.select_views(others), max_iterations=1)
    expected = refit.state.shared - fit.state.shared
    found = fit.problem.layout.apply_step(fit.state.shared, steps[1:2, :-1]) - fit.state.shared
    assert (found - expected).norm() < 0.02 * expected.norm()


def test_a_fit_with_a_bend_for_each_view_is_the_optimum_that_autograd_sees():
    with torch.no_grad():
        fit = flexing(target_warp=True)
    problem = fit.problem

    def cost_and_gradient(state):
        shared = torch.zeros(1, len(problem.layout.columns), dtype=torch.float64, requires_grad=True)
        by_view = torch.zeros(1, 9, 9, dtype=torch.float64, requires_grad=True)
        moved = apply_step(problem, state, shared, by_view)
        cost = problem.residuals(moved).square().sum() + problem.bend_cost(moved).sum()
        return cost.item(), torch.autograd.grad(cost, by_view)[0].norm()

    cost, gradient = cost_and_gradient(fit.state)
    assert cost == pytest.approx(fit.cost)
    assert gradient < 1e-5 * cost_and_gradient(fit.state._replace(bend=None))[1]
