"""Every stage's analytic derivatives, in chains of every kind, against autograd of its ``forward``."""

import pytest
import torch

import torchlens as tl
from tests.cameras import MODELS, random_camera
from torchlens.calibration.target_shape import TargetShape
from torchlens.solver import Problem, Stage, Views, moved
from torchlens.solver.stage import Bumps, Linearized, Slopes


class Swirl(Stage):
    """Has only ``forward``, and goes anywhere in a chain."""

    def __init__(self, name):
        self.name, self.names = name, (f"{name}_a", f"{name}_b")

    def forward(self, points, values):
        a, b = (value[:, None] for value in values.block)
        return points + a * points.roll(1, 1).sin() + b * points.flip(1)


class Offsets(Stage):
    """Sparse: each point of the target has an offset of its own."""

    name = "offsets"
    names = tuple(f"{axis}{point}" for point in range(25) for axis in "xyz")
    sparse = frozenset(names)

    def forward(self, points, values):
        return points + values.block[..., 0].unflatten(0, (25, 3)).permute(2, 1, 0)

    def linearize(self, points, values, wanted):
        def backward(by_output, out):
            index = torch.arange(25).expand(len(points), -1)[..., None]
            return Slopes(by_output, Bumps(index, torch.ones_like(index).double(), by_output, 25, list(wanted.sparse)))

        return Linearized(self.forward(points, values), backward)


def chain(model, extras, trials):
    camera = random_camera(model)
    virtual = tl.VirtualCamera(camera, tl.targets.Chessboard(5, 5, 0.03), views=2 * trials, partial=True)
    seen = virtual.observe(0.5)
    seen.weights, seen.focus = seen.weights * (torch.rand(seen.seen.shape) + 0.5), torch.rand(len(seen)).double() + 2
    whole = Views.of(seen)
    problem = Problem.of(camera, whole, shape=TargetShape.of(whole).stage())
    state = whole.state(problem.layout.vector(camera.values(), whole.u), virtual.poses)
    for stage, after in extras:
        problem, state = problem.adding(stage, state, after=after)
    # Some values are held and some tied, across stages too.
    held, tied = {"cy", "dy2_3", "y7", camera.distortion.focus_coefficient}, [("fx", "fy"), ("skew", "target_shear")]
    free = [(name,) for name in problem.layout.names if name not in {*held, *sum(tied, ())}]
    shared = state.shared + 1e-4 * torch.randn(trials, state.shared.shape[1], dtype=torch.float64)
    poses = (part.detach()[0].unflatten(0, (trials, 2)) for part in (state.rotation, state.translation))
    return problem.freeing([*free, *tied]).but(views=Views.of(seen, trials)), type(state)(shared, *poses)


EVERYWHERE = [(Swirl("first"), None), (Swirl("middle"), "pose"), (Swirl("last"), "camera")]
CHAINS = {name: (name, [], 1) for name in MODELS} | {
    "own stages": ("eucm", EVERYWHERE, 2),
    "own stages round a sparse lens": ("spline", EVERYWHERE, 2),
    "two sparse stages": ("spline", [(Offsets(), "shape")], 2),
}


@pytest.mark.parametrize("case", CHAINS)
def test_derivatives_and_normal_equations_match_autograd(case):
    problem, state = chain(*CHAINS[case])
    trials, free = len(state.shared), len(problem.layout.columns)

    def errors(step):  # Views and trials are independent, so all can take the same step.
        at = moved(problem, state, step[6:].expand(trials, -1), step[:6].expand(trials, 2, 6))
        return problem.residuals(at) * problem.views.weight[..., None]

    zero = torch.zeros(6 + free, dtype=torch.float64)
    expected = torch.func.jacrev(errors)(zero).detach()
    with torch.no_grad():
        slopes, normal = torch.cat(problem.slopes(state), -1), problem.normal(state)
        columns = torch.cat([expected, errors(zero)[..., None]], -1).flatten(2, 3)
    torch.testing.assert_close(slopes, expected, rtol=1e-8, atol=1e-8)
    gram = columns.mT @ columns
    torch.testing.assert_close(normal.pose_rows, gram[:, :, :6], rtol=1e-8, atol=1e-5)
    torch.testing.assert_close(normal.shared, gram[:, :, 6:, 6:].sum(1), rtol=1e-8, atol=1e-5)


def test_every_built_in_stage_is_in_those_chains():
    built_in = {kind for kind in Stage.__subclasses__() if kind.__module__.startswith("torchlens.")}
    assert built_in <= {type(stage) for stage in chain(*CHAINS["brown"])[0].stages}
