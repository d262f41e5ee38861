import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, observe, random_camera
from tests.solver.test_custom_stage import RollingShutter
from torchlens.calibration import CalibrationOptions, Job
from torchlens.calibration.initialization import linear_poses
from torchlens.solver import PointOffsets, apply_step, compute_step, unique_points


def prepared(name, **options):
    camera = random_camera(name)
    seen = tl.VirtualCamera(camera, tl.targets.Chessboard(5, 5, 0.03), views=4, partial=True).observe(0.5)
    weights = torch.rand(seen.seen.shape) + 0.5
    observations = tl.Observations(
        seen.target_points,
        seen.image_points,
        seen.image_size,
        seen=seen.seen,
        weights=weights,
        focus=[2, 2, 5, 5],
    )
    setup = Job.for_camera(
        observations, CalibrationOptions(MODELS[name](), skew=True, robust=False, **options)
    ).first.setup
    values = setup.values(camera.values() | {"target_bend20": 1e-3})
    problem = setup.problem(values)
    shared = problem.layout.vector(values, setup.views.u)
    return problem, linear_poses(problem, shared)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in MODELS),
        *((n, {"target_warp": True, "square_pixels": True}) for n in ("brown", "spline")),
    ],
)
def test_tuned_step_equals_a_dense_one_from_autograd(name, options):
    problem, state = prepared(name, **options)
    free = len(problem.layout.columns)

    def residuals(step):
        at = apply_step(problem, state, step[None, :free], step[free:].view(1, -1, 6))
        weighted = problem.residuals(at) * problem.views.weight[..., None]
        return torch.cat([weighted.flatten(), *(penalty(at.shared)[0][0] for penalty in problem.penalties)])

    zero = torch.zeros(free + 24, dtype=torch.float64)
    jacobian = torch.func.jacrev(residuals)(zero)
    equations = jacobian.T @ jacobian
    expected = -torch.linalg.solve(equations + 0.01 * equations.diagonal().diag(), jacobian.T @ residuals(zero))
    with torch.no_grad():
        tuned = problem.normal_equations(state)
        shared_step, pose_step, _ = compute_step(problem, tuned, torch.tensor([0.01], dtype=torch.float64))
    assert tuned.cost.item() == pytest.approx(residuals(zero).square().sum().item())
    torch.testing.assert_close(torch.cat([shared_step[0], pose_step.flatten()]), expected, rtol=1e-6, atol=1e-9)


def test_a_prior_stays_on_its_own_values_when_a_stage_is_added():
    problem, state = prepared("spline")
    longer, padded = problem.adding(RollingShutter(), state, after="camera")
    with torch.no_grad():
        before, after = problem.normal_equations(state), longer.freeing(problem.layout.columns).normal_equations(padded)
    torch.testing.assert_close(after, before)


@pytest.mark.parametrize("name", ["brown", "fisheye", "spline", "eucm"])
def test_a_step_needs_no_values_on_the_host(name):
    problem, state = prepared(name, target_warp=True, pupil=True)
    problem, state = problem.adding(
        PointOffsets(unique_points(tl.targets.Chessboard(5, 5, 0.03).points), 1.0), state, after=None
    )
    meta = torch.device("meta")
    with torch.no_grad():
        problem, state = problem.replace(views=problem.views.to(meta)), state.map(lambda t: t.to(meta))
        steps = compute_step(problem, problem.normal_equations(state), state.shared[:, 0], state.shared)
        assert apply_step(problem, state, *steps[:2]).rotation.is_meta


def test_reads_from_the_device_do_not_grow_with_the_views():
    from torch.overrides import TorchFunctionMode

    class Reads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += getattr(function, "__name__", "") in (
                "item",
                "tolist",
                "__bool__",
                "__float__",
                "__int__",
                "cpu",
                "nonzero",
            )
            return function(*args, **kwargs or {})

    counts = []
    for views in (20, 400):
        observations = observe(random_camera("brown"), views)
        with Reads() as reads:
            tl.calibrate(observations, "brown", robust=False)
        counts.append(reads.count)
    assert counts[1] < 1.3 * counts[0]
