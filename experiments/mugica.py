"""Múgica: the polynomial tables derived, the staged test, and the basis beside the ordinary polynomial."""

import argparse
import math
import warnings
from pathlib import Path

import torch

import torchlens as tl
from torchlens.models import Model
from torchlens.models.orthogonal_basis import PRINTED, Basis

ASPECTS: dict[tuple[Basis, str], float] = {
    ("complete", "p"): 8 / 7,
    ("complete", "q"): 3 / 2,
    ("odd", "p"): math.sqrt(3),
    ("odd", "q"): math.sqrt(3),
}
# Twenty terms, in pixels at the corner, for a test the size of his. His own data is not published.
TRUTH = {
    "a2": -24, "a3": 6, "a4": -1.5, "a5": 0.6, "b2": 0.5, "b3": -0.4, "c3": 1.2, "c4": -0.8, "d1": 2.0, "d2": -1.5,
    "d3": 0.6, "d4": 0.5, "gamma1_2": 0.4, "delta1_2": -0.3, "c7": 0.5, "c9": -0.4, "c11": 0.3, "d8": 0.4, "d10": -0.3,
    "d12": 0.3,
}  # fmt: skip


def polynomial_tables() -> None:
    for (basis, family), aspect in ASPECTS.items():
        printed = PRINTED[basis, family]
        derived = tl.models.derived_polynomials(basis, family, len(printed), aspect)
        worst = max(abs(a - b) for ours, theirs in zip(derived, printed) for a, b in zip(ours, theirs))
        print(f"The {basis} basis at aspect {aspect:.3f}, derived (printed); they differ by {worst:.3f} at most")
        for order, (ours, theirs) in enumerate(zip(derived, printed), 1):
            print(f"  {family}{order}", *(f"{a:.2f} ({b})" for a, b in zip(ours, theirs)), sep="  ")


def one_photograph() -> tl.Observations:
    """16,000 marks on a wall, a few rows of them standing off it to fix the focal length."""
    camera = tl.Camera.from_model(Model("orthogonal_odd", terms=list(TRUTH)), (4500, 3000), fx=3800, **TRUTH)
    pixels = camera.pixel_grid(160, 100) * 0.996 + 8
    rays = camera.unproject(pixels)[0]
    depth = torch.where(torch.arange(100) % 10 == 5, 3.0, 4.0)[:, None, None]
    points = (rays / rays[..., 2:] * depth).flatten(0, 1)
    return tl.VirtualCamera(camera, points, poses=tl.Poses([[0, 0, 0]], [[0, 0, 0]])).observe(0.24 / math.sqrt(2))


def staged(title: str, observations: tl.Observations, path: Path, robust: bool) -> None:
    fit = tl.analysis.fit_in_stages(observations, robust=robust, target_warp=robust)
    print(f"\n{title}\n{fit}")
    tl.report.save_figure(tl.report.plot_stages(fit), path)


def stability() -> None:
    """The same functions in two bases: how the coefficients correlate, and move when a term is added."""
    camera = tl.Camera.from_model("radial", (1800, 1200), fx=1500, k1=-0.12, k2=0.08, k3=-0.03)
    observations = tl.VirtualCamera(camera, tl.targets.Chessboard(14, 10), views=60, fill=0.3).observe(0.2)
    print("\nCoefficients in pixels at the corner, as terms are added")
    for name in ("ordinary", "orthogonal"):
        for count in (1, 2, 3, 4):
            terms = [f"a{n + 2}" for n in range(count)]
            model = Model("radial", terms=count) if name == "ordinary" else Model("orthogonal_odd", terms=terms)
            result = tl.calibrate(observations, model, robust=False)
            values = result.camera.distortion.coefficients
            fx = result.camera.focal[0]
            if name == "ordinary":
                values = values * fx * (math.hypot(900, 600) / fx) ** (2 * torch.arange(count) + 3)
            block = result.covariance[5:, 5:]
            correlation = (block / torch.outer(*[block.diagonal().sqrt()] * 2)).fill_diagonal_(0).abs().max()
            cells = "".join(f"{value:9.2f}" for value in values)
            print(f"{name:<10}{cells:<37} largest correlation {correlation:.2f}, J {result.sse:.2f}")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wide", type=Path, nargs="?", help="wide.csv, for the staged test on it; see docs/data.md")
    parser.add_argument("--out", type=Path, default=Path("outputs/mugica"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    polynomial_tables()
    title = "One virtual photograph of 16,000 points, with 20 true terms and noise of 0.24 px RMS"
    staged(title, one_photograph(), arguments.out / "stages_virtual.png", robust=False)
    if arguments.wide:
        wide = tl.load_observations(arguments.wide, (6016, 4016))
        staged(
            "wide.csv, with outlier rejection and the target's shape",
            wide,
            arguments.out / "stages_wide.png",
            robust=True,
        )
    stability()
    print(f"\nThe residual fields are in {arguments.out}")


if __name__ == "__main__":
    main()
