"""Abdel-Aziz: Tables 2 and 3, and a virtual lens calibrated at two focus settings and used at others."""

import math
import warnings

import torch

import torchlens as tl

INF = math.inf
FOCAL_INCHES = 5.30
# Focus distance in feet: the principal distance in inches, and k1 in 1e-6 / mm^2.
TABLE_1 = {3: (6.222, -0.628), 4: (5.950, -0.719), 6: (5.692, -0.825), INF: (5.30, -1.024)}
# (known, known, wanted): Table 2's k1 by Brown and by the author, then Table 3's microns by each.
PAPER = {
    (3, 6, 4): (-0.731, -0.720, (2.5, 19.7, 66.6, 157.9, 308.4), (2.4, 19.4, 65.6, 155.5, 303.7)),
    (3, 6, INF): (-0.996, -1.028, (3.4, 26.9, 90.8, 215.1, 420.2), (3.5, 27.8, 93.7, 222.1, 433.7)),
    (3, 4, 6): (-0.802, -0.823, (2.7, 21.7, 73.1, 173.2, 338.3), (2.8, 22.2, 75.0, 177.8, 347.2)),
    (3, 4, INF): (-0.952, -1.028, (3.2, 25.7, 86.8, 205.6, 401.6), (3.5, 27.6, 93.2, 221.0, 431.6)),
    (3, INF, 4): (-0.739, -0.719, (2.5, 20.0, 67.3, 159.6, 311.8), (2.4, 19.4, 65.5, 155.3, 303.3)),
    (3, INF, 6): (-0.842, -0.824, (2.8, 22.7, 76.7, 181.9, 355.2), (2.8, 22.2, 75.1, 178.0, 347.6)),
}
RADII_MM = (15, 30, 45, 60, 75)
FOCAL_MM = 50.0
PIXEL_MM = 0.02
SIZE = (1800, 1200)
KNOWN, UNSEEN = (500.0, 1000.0), (300.0, INF)


def predicted(settings: tuple[float, ...]) -> tuple[float, float]:
    """k1 by Brown, from the focus distances, and by Abdel-Aziz, from the measured principal distances."""
    first, second = ([TABLE_1[s][1]] for s in settings[:2])
    inches = [12 * s for s in settings]
    brown = tl.models.refocus(first, second, focus_distances=inches, focal_length=FOCAL_INCHES, formula="brown")
    return brown.item(), tl.models.refocus(first, second, principal_distances=[TABLE_1[s][0] for s in settings]).item()


def tables() -> None:
    print("Table 2: k1, ours (the paper's)\nknown     wanted  Brown             Abdel-Aziz        calibrated")
    for (a, b, s), (brown, author, *_) in PAPER.items():
        ours = predicted((a, b, s))
        print(f"{a}, {b:<6} {s:<7} {ours[0]:.4f} ({brown:.3f})  {ours[1]:.4f} ({author:.3f})  {TABLE_1[s][1]}")
    print(f"\nTable 3: distortion in microns at r = {RADII_MM} mm, ours (the paper's)")
    for (a, b, s), (_, _, *columns) in PAPER.items():
        for name, k1, column in zip(("Brown", "Abdel-Aziz"), predicted((a, b, s)), columns):
            cells = "".join(f"{-k1 * r**3 / 1000:7.1f} ({theirs:5.1f})" for r, theirs in zip(RADII_MM, column))
            print(f"{a}, {b:<3} to {s:<3} {name:<10}{cells}")


def true_camera(distance: float) -> tl.Camera:
    """Along each ray, the distortion on the sensor is linear in the principal distance, as Magill found."""
    c = FOCAL_MM / (1 - FOCAL_MM / distance)
    k1, k2 = (-6 + 0.35 * (c - FOCAL_MM)) / c, (2 - 0.1 * (c - FOCAL_MM)) / c
    return tl.Camera.from_model("ma4", SIZE, fx=c / PIXEL_MM, cx=910, cy=590, k1=k1, k2=k2)


def by_browns_formula(cameras: list[tl.Camera], distance: float) -> tl.Camera:
    """With the same principal distance as ours, so that only the formula differs."""
    camera = tl.Camera.from_focus_settings(cameras, KNOWN).at_focus(distance)
    c = [each.values()["fx"] for each in (*cameras, camera)]
    powers = torch.tensor([2, 4])
    on_sensor = [each.distortion.coefficients / c[n] ** powers.double() for n, each in enumerate(cameras)]
    k = tl.models.refocus(*on_sensor, principal_distances=c, formula="brown") * c[2] ** powers.double()
    return camera.with_values(dict(zip(("k1", "k2"), k.tolist())))


def virtual_lens() -> None:
    print(f"\nA {FOCAL_MM:g} mm lens, calibrated at {KNOWN} mm with 20 views each. Worst (mean) error in pixels:")
    print(f"noise  focus {'focus model':>19}{'two calibrations':>19}{'Brown':>19}{'fixed':>19}")
    for noise in (0.0, 0.1):
        board = tl.targets.Chessboard(14, 10, 0.02)
        parts = [tl.VirtualCamera(true_camera(s), board, views=20, seed=n).observe(noise) for n, s in enumerate(KNOWN)]
        focus = [s for s in KNOWN for _ in range(20)]
        together = tl.Observations(board.points, torch.cat([part.image_points for part in parts]), SIZE, focus=focus)
        joint = tl.calibrate(together, "focus").camera
        apart = [tl.calibrate(part, "ma4").camera for part in parts]
        for distance in UNSEEN:
            cameras = (
                joint.at_focus(distance),
                tl.Camera.from_focus_settings(apart, KNOWN).at_focus(distance),
                by_browns_formula(apart, distance),
                apart[distance > KNOWN[1]],
            )
            gaps = (tl.analysis.diff(true_camera(distance), camera) for camera in cameras)
            print(f"{noise:<6} {distance:<6}" + "".join(f"{f'{gap.worst:.2g} ({gap.mean:.2g})':>19}" for gap in gaps))


@torch.no_grad()
def main() -> None:
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    tables()
    virtual_lens()


if __name__ == "__main__":
    main()
