"""Ma, Chen and Moore (2004): Tables 3, 6 and 7 and Figure 4, beside the paper's values."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

import torchlens as tl
from torchlens.geometry import rotations

# Table 3's J and fx, then Table 6's GAIC and GMDL, for ma1 to ma10.
PAPER = [
    (180.5714, 845.305, 471.0120, 2373.4),
    (148.2789, 830.742, 438.7195, 2341.1),
    (145.6592, 833.650, 436.3266, 2340.2),
    (144.8802, 832.486, 435.5476, 2339.4),
    (185.0628, 846.130, 475.5034, 2377.9),
    (147.0000, 831.086, 437.4406, 2339.8),
    (145.4682, 833.397, 436.1356, 2340.0),
    (145.4504, 833.384, 436.1178, 2340.0),
    (144.8328, 830.941, 435.7269, 2341.1),
    (144.8257, 831.737, 435.7198, 2341.1),
]
# By noise: the order by GAIC, and by GMDL.
TABLE_7 = {
    0.0: ("4 10 9 8 7 6 3 2 1 5", "4 10 9 8 7 6 3 2 1 5"),
    0.25: ("4 10 9 8 7 3 6 2 1 5", "4 8 7 10 9 6 3 2 1 5"),
    0.5: ("4 10 9 8 7 3 6 2 1 5", "6 4 8 7 3 10 9 2 1 5"),
    0.75: ("4 8 7 9 10 3 6 2 1 5", "6 4 8 7 3 10 9 2 1 5"),
}
# ZYZ Euler angles, then translations.
VIEWS = [
    (-1.89, 2.83, -1.95, 12.16, -12.64, -31.90),
    (-1.26, 2.94, -1.29, 10.39, -16.31, -33.44),
    (-1.51, 2.78, -1.53, 13.03, -12.09, -24.50),
    (-1.46, 2.81, -1.47, 12.88, -13.07, -27.26),
    (-0.80, 2.59, -0.74, 11.16, -11.69, -23.99),
]
TRIALS = 5
FIGURE_4 = (3, 4, 6, 7, 8, 9, 10)


def tables_3_and_6(path: Path) -> None:
    comparison = tl.compare(tl.load_observations(path, (640, 480)), skew=True)
    print(
        "Tables 3 and 6, ours (the paper's)\nmodel"
        + "".join(f"{title:>21}" for title in ("J", "fx", "GAIC", "GMDL"))
        + "  k"
    )
    for row, (sse, fx, gaic, gmdl) in zip(comparison.rows, PAPER):
        assert row.result is not None
        camera = row.result.camera
        k = " ".join(f"{value:.4f}" for value in camera.distortion.coefficients.tolist())
        print(
            f"{row.model:<5}  {row.sse:.4f} ({sse:.4f})    {camera.focal[0]:.3f} ({fx:.3f})  {row.gaic:.4f} "
            f"({gaic:.4f})"
            f"      {row.gmdl:.1f} ({gmdl:.1f})  {k}"
        )
    print("Order by GAIC:", *comparison.ranking("gaic"), "\n")


def virtual_camera() -> tl.VirtualCamera:
    values = {"fx": 260, "fy": 255.1489, "skew": -0.2741, "cx": 140.0581, "cy": 113.1727, "k1": -0.3554, "k2": 0.1633}
    views = torch.tensor(VIEWS, dtype=torch.float64)
    axes = torch.eye(3, dtype=torch.float64)
    a, b, c = (rotations.to_matrix(views[:, n, None] * axes[axis]) for n, axis in enumerate((2, 1, 2)))
    # The paper's poses put the target behind the camera. These give the same pixels from in front.
    poses = tl.Poses(a @ b @ c * torch.tensor([-1, -1, 1]), -views[:, 3:])
    # The paper does not give the target's size.
    return tl.VirtualCamera(
        tl.Camera.from_model("ma4", (320, 240), **values), tl.targets.Target(16, 16, 1.6), poses=poses
    )


def table_7_and_figure_4(out: Path) -> None:
    virtual = virtual_camera()
    print(
        f"Table 7: models from best to worst, by the mean of {TRIALS} trials\nnoise  by    ours                   "
        " the paper's"
    )
    for noise, orders in TABLE_7.items():
        comparisons = [tl.compare(virtual.observe(noise), skew=True) for _ in range(TRIALS if noise else 1)]
        for by, order in zip(("gaic", "gmdl"), orders):
            scores = np.mean([[getattr(row, by) for row in comparison.rows] for comparison in comparisons], 0)
            print(f"{noise:<5}  {by}  {' '.join(map(str, scores.argsort() + 1))}    {order}")
        if noise in (0.25, 0.75):
            cameras = {
                r.model: r.result.camera for r in comparisons[0].rows if r.result and int(r.model[2:]) in FIGURE_4
            }
            tl.report.save_figure(
                tl.report.plot_curves({"truth": virtual.camera, **cameras}), out / f"figure_4_noise_{noise}.png"
            )
    print(f"Figure 4 is in {out}")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zhang", type=Path, nargs="?", help="zhang.csv, for Tables 3 and 6; see docs/data.md")
    parser.add_argument("--out", type=Path, default=Path("outputs/ma"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    if arguments.zhang:
        tables_3_and_6(arguments.zhang)
    else:
        print("Tables 3 and 6 need the path of zhang.csv.\n")
    table_7_and_figure_4(arguments.out)


if __name__ == "__main__":
    main()
