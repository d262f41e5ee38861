"""Calibration speed."""

from functools import partial
from typing import Any

import cv2
import torch

import torchlens as tl
from experiments.benchmarks.timing import Bench, Rows, camera, ms, views
from torchlens.calibration import CalibrationOptions, Job, bundle_adjust, diagnose, prepare, refine
from torchlens.solver import compute_step


def _opencv(observations: tl.Observations) -> Any:
    arrays = (list(points.float().numpy()) for points in (observations.target_points, observations.image_points))
    return partial(cv2.calibrateCamera, *arrays, observations.image_size, None, None)


def against_opencv(bench: Bench) -> Rows:
    yield "Views of 140 points", "torchlens", "cv2.calibrateCamera", "Ratio", "RMS differs by"
    # OpenCV needs fewer iterations for a mild lens, while our fixed cost stays the same.
    mild = tl.Camera.from_model("ma4", (1920, 1080), fx=1800, k1=-0.08)
    cases = (
        ("20", views(20), 31),
        ("100", views(100), 11),
        ("1,000", views(1000), 5),
        ("20, a mild lens", views(20, lens=mild), 31),
    )
    for label, observations, rounds in cases:
        ours = partial(tl.calibrate, observations.to(bench.device), "brown", robust=False)
        theirs = _opencv(observations)
        mine, peer = bench.race(ours, theirs, rounds=rounds)
        yield label, ms(mine), ms(peer), f"{peer / mine:.1f}", f"{abs(ours().rms - theirs()[0]):.0e}"


def phases(bench: Bench) -> Rows:
    """Where the time goes. At 20 views every tensor is small, so it is the count of operations that costs."""
    yield "Phase", "20 views", "1,000 views"
    columns = []
    for count in (20, 1000):
        observations = views(count).to(bench.device)
        with torch.inference_mode():
            create = partial(Job.for_camera, observations, CalibrationOptions("brown", robust=False))
            job = prepare(create())
            fit, folds = refine(job, bundle_adjust(job))
            steps: dict[str, Any] = {
                "Checking the input": create,
                "Closed-form initialisation": partial(prepare, create()),
                "Levenberg-Marquardt": partial(bundle_adjust, job),
                "Checks for folds and flipped poses": partial(refine, job, fit),
                "Covariance, diagnosis and the result": partial(diagnose, job, fit, folds),
                "The whole call": partial(tl.calibrate, observations, "brown", robust=False),
            }
            columns.append(map(ms, bench.race(*steps.values())))
    yield from zip(steps, *columns)


def defaults(bench: Bench) -> Rows:
    yield "Job", "Time"
    observations = views(20).to(bench.device)
    ours, peer = bench.race(partial(tl.calibrate, observations), _opencv(views(20)), rounds=5)
    yield "All defaults (auto, robust), 20 views", f"{ms(ours)}, {ours / peer:.1f} times OpenCV's {ms(peer)}"
    board = tl.targets.Chessboard(50, 40, 0.006)
    large = tl.VirtualCamera(camera(), board, views=20, target_shape=1e-4 * torch.randn(2000, 3)).observe(0.2)
    own_points = partial(tl.calibrate, large.to(bench.device), "brown", target_warp="points")
    yield 'target_warp="points", 20 views of 2,000 points', ms(*bench.race(own_points, rounds=1))
    if bench.data is not None:
        zhang = tl.load_observations(bench.data / "corners/zhang.csv", (640, 480)).to(bench.device)

        def ten() -> list[tl.Calibration]:
            return [tl.calibrate(zhang, f"ma{n}", skew=True, robust=False) for n in range(1, 11)]

        separate, together = bench.race(ten, partial(tl.compare, zhang, skew=True), rounds=3)
        yield "ma1 to ma10 on zhang.csv", ms(separate)
        yield "The same by compare, with cross-validation", ms(together)


def trials(bench: Bench, count: int = 1000) -> Rows:
    yield (
        "Trials of 5 views x 256 points",
        "One batch",
        "Loop over OpenCV",
        "Ratio",
        "Trials with the same RMS to 1e-6",
    )
    observations = views(5 * count, 16, 16)
    calls = [_opencv(observations[5 * n : 5 * n + 5]) for n in range(count)]
    ours = partial(tl.analysis.calibrate_trials, observations.to(bench.device), count)
    found = []
    mine, peer = bench.race(ours, lambda: found.append([call()[0] for call in calls]), rounds=1)
    excess = ours().rms.cpu() - torch.tensor(found[0], dtype=torch.float64)
    agreement = f"{int((excess.abs() < 1e-6).sum())}; ours lower in {int((excess <= -1e-6).sum())}"
    yield f"{count:,}", ms(mine), ms(peer), f"{peer / mine:.1f}", agreement


def per_model(bench: Bench) -> Rows:
    """One whole step: the damped solve, then new normal equations."""
    yield "Model", "Shared parameters", "One iteration", "brown, in turns with it", "Ratio"
    virtual = tl.VirtualCamera(camera(), tl.targets.Chessboard(14, 10, 0.03), views=100)
    observations, poses = virtual.observe(0.2).to(bench.device), virtual.poses.to(bench.device)
    observations.focus = torch.arange(100.0, device=bench.device).double() % 2 + 1

    def stepper(name: str) -> tuple[Any, int]:
        setup = Job.for_camera(observations, CalibrationOptions(name, robust=False)).first.setup
        values = setup.values({"fx": 1100.0, "fy": 1100.0})
        problem = setup.problem(values)
        state = setup.views.state(problem.layout.vector(values, setup.views.u), poses)
        damping = state.shared.new_ones(1)
        return torch.no_grad()(lambda: compute_step(problem, problem.normal_equations(state), damping)), len(
            problem.layout.columns
        )

    brown, _ = stepper("brown")
    for name in tl.models.NAMES:
        step, count = stepper(name)
        own, reference = bench.race(step, brown)
        yield name, count, ms(own), ms(reference), f"{own / reference:.1f}"
