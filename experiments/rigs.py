"""Random rigs with no guess: how often the optimum is reached, and whether the baselines' uncertainty is honest."""

import argparse
import math
import statistics
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

import torchlens as tl
from torchlens.geometry import rotations
from torchlens.solver import EXTRINSICS, Problem, RigProblem, State, Views, solve

LAYOUTS = ("row", "arc", "fan", "chain")
NOISE = 0.25


class Scene(NamedTuple):
    layout: str
    models: dict[str, str]
    virtual: tl.VirtualRig


def _camera(draws: Iterator[float], wide: bool) -> tuple[str, tl.Camera]:
    size = [(640, 480), (1280, 720), (1280, 960), (1920, 1080)][int(4 * next(draws))]
    common = {"cx": size[0] * (0.48 + 0.04 * next(draws)), "cy": size[1] * (0.48 + 0.04 * next(draws))}
    kind, zoom, bend = next(draws), next(draws), next(draws)
    if kind < 0.55:
        values = {
            "fx": size[0] * (0.65 + zoom * (0.2 if wide else 0.8)),
            "k1": -0.25 * bend,
            "k2": 0.07 * bend,
            "p1": 5e-4,
        }
        model = "brown"
    elif kind < 0.85:
        model = "fisheye"
        values = {"fx": size[0] * (0.33 + 0.15 * zoom), "k1": -0.03 * bend}
    else:
        model = "eucm"
        values = {"fx": size[0] * (0.35 + 0.2 * zoom), "alpha": 0.5 + 0.12 * bend, "beta": 1.05}
    return model, tl.Camera.from_model(model, size, **common, **values)


def scene(seed: int) -> Scene:
    """2 to 8 cameras side by side, round the target, fanned outwards, or in a chain where only neighbours overlap.

    One camera in five is upside down or on its side, and in half of the rigs a third of the views are flipped.
    """
    draws = iter(torch.rand(400, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).tolist())
    count = 2 + seed % 7
    layout = LAYOUTS[int(4 * next(draws))]
    cameras = {}
    models = {}
    matrices = []
    for n in range(count):
        models[f"cam{n}"], cameras[f"cam{n}"] = _camera(draws, layout in ("fan", "chain"))
        yaw = {"row": 0.0, "arc": -0.3 * n, "fan": 0.45 * n, "chain": 0.0}[layout]
        centre = {
            "row": [0.07 * n, 0, 0],
            "arc": [-0.6 * math.sin(yaw), 0, 0.6 - 0.6 * math.cos(yaw)],
            "fan": [0.1 * math.sin(yaw), 0, 0.1 * math.cos(yaw)],
            "chain": [0.4 * n, 0, 0],
        }[layout]
        roll = math.pi / 2 * (1 + int(2 * next(draws))) if next(draws) < 0.2 and n else 0.0
        wobble = [0.1 * (next(draws) - 0.5) for _ in range(3)]
        turns = rotations.to_matrix(torch.tensor([[0, yaw, 0], wobble, [0, 0, roll]], dtype=torch.float64))
        matrices.append(tl.Poses([(turns[0] @ turns[1] @ turns[2]).tolist()], [centre]).inverse().matrices[0].detach())
    rig = tl.Rig(cameras, tl.Poses.from_matrices(torch.stack(matrices))).select(cameras)
    board = tl.targets.Chessboard(*[(9, 6), (8, 6), (7, 7)][int(3 * next(draws))], 0.025)
    options: dict[str, Any] = {"flips": 0.33 * (next(draws) < 0.5), "partial": next(draws) < 0.3}
    return Scene(layout, models, tl.VirtualRig(rig, board, views=count * (8 + seed % 5), seed=seed, **options))


@torch.no_grad()
def from_truth(virtual: tl.VirtualRig, views: dict[str, tl.Observations]) -> float:
    """The RMS of the optimum that lies next to the truth, with every view numbered truly."""
    problems = {}
    values = dict[str, float]()
    owners = list[int]()
    instants = list[int]()
    for index, (name, camera) in enumerate(zip(virtual.rig.names, virtual.rig)):
        seen = views[name][:]
        moments = [int(view) for view in views[name].names]
        turned = (virtual.cameras[name].points.amax(0) - seen.target_points) * torch.tensor([1, 1, 0])
        seen.target_points = torch.where(virtual.flipped[index, moments, None, None], turned, seen.target_points)
        problems[name] = Problem.for_camera(
            camera, Views.from_observations(seen), [(each,) for each in camera.names if each != "skew"]
        )
        mount = [*virtual.rig.poses.rotation[index].tolist(), *virtual.rig.poses.translation[index].tolist()]
        values |= {f"{name}.{key}": value for key, value in (*camera.values().items(), *zip(EXTRINSICS, mount))}
        owners, instants = owners + [index] * len(seen), instants + moments
    joined = Views.concatenate([each.views for each in problems.values()])
    poses = virtual.poses
    problem = RigProblem.from_cameras(
        problems, joined, torch.tensor(owners), torch.tensor(instants), poses.translation * 0
    )
    state = State(problem.layout.vector(values, joined.u), poses.matrices[None, :, :3, :3], poses.translation[None])
    return math.sqrt(solve(problem, state).cost / float(joined.weight.sum()))


def outcome(seed: int) -> str:
    """Empty if the rig reaches the optimum with all its points; otherwise what happened instead."""
    _, models, virtual = scene(seed)
    views = virtual.observe(NOISE)
    try:
        result = tl.calibrate_rig(views, models, robust=False)
    except tl.CalibrationError as error:
        return str(error)
    best = from_truth(virtual, views)
    if result.skipped or result.rms > best * 1.001:
        return f"RMS {result.rms:.5f} against {best:.5f}, skipping {result.skipped}"
    return ""


def deviations(seed: int, trials: int) -> list[float]:
    """Predicted over sampled standard deviation, for each baseline from the first camera."""
    _, models, virtual = scene(seed)
    found = [tl.calibrate_rig(virtual.observe(NOISE), models, robust=False).baselines() for _ in range(trials)]
    return [statistics.mean(b.std for b in each) / statistics.stdev(b.length for b in each) for each in zip(*found)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--trials", type=int, default=500, help="for each of the three rigs whose spread is sampled")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    seeds = range(arguments.first, arguments.first + arguments.rigs)
    failed = 0
    for seed in seeds:
        if failure := outcome(seed):
            failed += 1
            print(f"Seed {seed}: {failure}", flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} rigs reach the optimum that is found from the truth.")
    for seed in seeds[:3] if arguments.trials else ():
        ratios = ", ".join(f"{ratio:.3f}" for ratio in deviations(seed, arguments.trials))
        print(f"Seed {seed}: predicted over sampled deviation of each baseline: {ratios}", flush=True)


if __name__ == "__main__":
    main()
