"""Draw the manual's pictures into docs/. They have few colours, so that they stay small."""

import io
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image

import torchlens as tl

DOCS = Path(__file__).parents[1] / "docs"


def save(figure: Figure, name: str) -> None:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=80)
    Image.open(file).convert("RGB").quantize(48).save(DOCS / name, optimize=True)


def before_and_after() -> Figure:
    truth = tl.Camera.from_model("fisheye", (640, 480), fx=330, k1=-0.02)
    virtual = tl.VirtualCamera(truth, views=12, fill=0.7, seed=1)
    result = tl.calibrate(virtual.observe(0.1), "fisheye")
    poses = tl.Poses([[0.25, 0.3, 0.05]], [[-0.09, -0.06, 0.15]])
    return tl.report.plot_before_after(result.camera, tl.VirtualCamera(truth, poses=poses).render(noise=0)[0])


def coverage() -> Figure:
    truth = tl.Camera.from_model("brown", (1280, 960), fx=900, k1=-0.25, k2=0.08)
    everywhere = tl.VirtualCamera(truth, views=20, partial=True).observe(0.2)
    middle = truth.crop(320, 240, 640, 480, tied=False)
    central = tl.VirtualCamera(truth, poses=tl.VirtualCamera(middle, views=20).poses).observe(0.2)
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    titles = "Views in the middle only", "Views that reach every border"
    for axes, title, views in zip(figure.subplots(1, 2), titles, (central, everywhere)):
        errors, _ = tl.calibrate(views, "brown").uncertainty()
        shown = axes.imshow(errors, extent=(0, 1280, 960, 0), norm="log", vmin=0.03, vmax=30)
        axes.plot(*views.image_points[views.seen].T, ".", color="white", markersize=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="expected error (px)")
    return figure


@torch.no_grad()
def projections() -> Figure:
    lenses = {
        "pinhole": {},
        "brown": {"k1": -0.25, "k2": 0.03},
        "division": {"k1": -0.2},
        "fisheye": {},
        "eucm": {"alpha": 0.7},
    }
    degrees = torch.linspace(0, 110, 221, dtype=torch.float64)
    rays = torch.stack([degrees.deg2rad().sin(), 0 * degrees, degrees.deg2rad().cos()], -1)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="angle from the axis (degrees)", ylabel="radius (focal lengths)", ylim=(0, 2.5))
    for name, values in lenses.items():
        pixels, valid = tl.Camera.from_model(name, (101, 101), fx=1, cx=0, **values).project(rays)
        label = ", ".join([name, *(f"{key} = {value}" for key, value in values.items())])
        axes.plot(degrees[valid], pixels[valid, 0], label=label)
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", tl.CalibrationWarning)
    save(before_and_after(), "before_after.png")
    save(coverage(), "coverage.png")
    save(projections(), "models.png")
