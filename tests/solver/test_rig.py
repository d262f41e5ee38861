"""A rig's normal equations and step, against autograd of its plain residuals."""

import pytest
import torch

import torchlens as tl
from tests.cameras import random_camera
from tests.rigs import placed
from torchlens.calibration.target_shape import TargetShape
from torchlens.solver import (
    EXTRINSICS,
    PointOffsets,
    Problem,
    RigProblem,
    State,
    Views,
    apply_step,
    compute_step,
    solve,
    unique_points,
)


def problem_and_state(offsets):
    cameras = {name: random_camera(name, size=(640, 480)) for name in ("brown", "eucm", "spline")}
    rig = placed(cameras, [[0.05, 0, 0], [0.1, 0.02, 0]], [[0.1, 0.05, 3.1], [0, 0, 0]])
    virtual = tl.VirtualRig(rig, tl.targets.Chessboard(5, 4, 0.03), views=6, partial=True)
    seen = virtual.observe(0.5)
    views = {name: Views.from_observations(own) for name, own in seen.items()}
    shape, problems, values = TargetShape.from_views(views["brown"]).stages(), {}, {"target_bend20": 1e-3}
    for name, camera, extrinsics_index in zip(
        rig.names, rig, torch.cat([rig.poses.rotation, rig.poses.translation], 1)
    ):
        free = [("fx", "fy"), *((each,) for each in (*camera.names[3:], *shape[0].names))]
        free += [("pupil_e1",)] * (name == "eucm")
        problems[name] = Problem.for_camera(camera, views[name], free, shape, pupil=name == "eucm")
        values |= {
            f"{name}.{key}": value
            for key, value in (*camera.values().items(), *zip(EXTRINSICS, extrinsics_index.tolist()))
        }
    camera_index, instants = virtual.visible.nonzero().T
    pivots = torch.rand(6, 3, dtype=torch.float64) * 0.1
    problem = RigProblem.from_cameras(problems, Views.concatenate(list(views.values())), camera_index, instants, pivots)
    turns = virtual.poses.matrices[None, :, :3, :3]
    state = State(problem.layout.vector(values, pivots), turns, virtual.poses(pivots[:, None]).transpose(0, 1))
    if offsets:
        return problem.adding(PointOffsets(unique_points(virtual.cameras["brown"].points), 300.0), state, after=None)
    return problem, state


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [False, True])
def test_the_step_is_that_of_dense_algebra(offsets):
    problem, state = problem_and_state(offsets)
    free = len(problem.layout.columns) + 60 * offsets
    assert problem.views.u.shape[1] > 6

    def errors(step):
        now = apply_step(problem, state, step[None, :free], step[free:].view(1, -1, 6))
        weighted = problem.residuals(now) * problem.views.weight[..., None]
        return torch.cat([weighted.flatten(), 300 * problem.layout.local(now.shared)[0]])

    zero = torch.zeros(free + 36, dtype=torch.float64)
    residuals, jacobian = errors(zero).detach(), torch.func.jacfwd(errors)(zero).detach()
    dense = jacobian.T @ jacobian
    expected = -torch.linalg.solve(dense + (0.01 * dense.diagonal() + 1e-30).diag(), jacobian.T @ residuals)
    with torch.no_grad():
        equations = problem.normal_equations(state)
        shared, poses, _ = compute_step(problem, equations, torch.tensor([0.01], dtype=torch.float64))
    assert equations.cost.item() == pytest.approx(residuals.square().sum().item())
    torch.testing.assert_close(torch.cat([shared[0], poses.flatten()]), expected, rtol=1e-6, atol=1e-9)


def test_frames_apart_reach_the_poses_that_they_do_together():
    problem, state = problem_and_state(False)
    state = state._replace(translation=state.translation + 0.01 * torch.rand(1, 6, 1))
    together, frames_as_trials = solve(problem.freeing(()), state), solve(problem.as_trials(), state.as_trials())
    assert frames_as_trials.equations.cost.sum().item() == pytest.approx(together.cost)
    torch.testing.assert_close(
        frames_as_trials.state.translation[:, 0], together.state.translation[0], atol=1e-6, rtol=0
    )
