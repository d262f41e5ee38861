"""Learn a lens and a depth map together, from rendered images and known motion, with no target.

One view is synthesised from its neighbours, from coarse to fine, and Lightning lowers the difference. The camera starts
with no distortion and a focal length that is 15% long, and the depth starts flat.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate
from torch.utils.data import DataLoader

import torchlens as tl

SIZE = (128, 96)
NEIGHBOURS = 12
TRUTH = {"fx": 62.0, "cx": 65.0, "cy": 46.0, "k1": -0.08, "k2": 0.01}
# The scene: a ball of this centre and radius, in a round room of that.
BALL, ROOM = ((0.5, 0.25, 2.2), 0.7), ((-0.6, -0.3, 0.8), 3.0)


def lens(**values: float) -> tl.Camera:
    return tl.Camera.from_model(tl.models.Model("fisheye", terms=2), SIZE, **values).float()


def _hit(origins: Tensor, rays: Tensor, sphere: tuple[tuple[float, ...], float], side: int) -> Tensor:
    """How far along each ray a sphere's near (-1) or far (1) side is, or NaN."""
    offsets = torch.tensor(sphere[0]) - origins
    along = (offsets * rays).sum(-1)
    return along + side * (along**2 - offsets.square().sum(-1) + sphere[1] ** 2).sqrt()


@torch.no_grad()
def render(camera: tl.Camera, poses: tl.Poses) -> tuple[Tensor, Tensor]:
    """Images ``(V, 3, H, W)`` and ranges ``(V, 1, H, W)``, from two by two rays a pixel."""
    fine = camera.resize((2 * SIZE[0], 2 * SIZE[1]))
    back = poses.inverse()
    origins = back.translation[:, None, None]
    rays = back(fine.unproject(fine.pixel_grid())[0][None]) - origins
    ranges = torch.fmin(_hit(origins, rays, BALL, -1), _hit(origins, rays, ROOM, 1))
    points = origins + rays * ranges[..., None]
    generator = torch.Generator().manual_seed(0)
    colour = torch.full_like(points, 0.5)
    for frequency in torch.logspace(0.2, 1.2, 24):
        waves = nn.functional.normalize(torch.randn(3, 3, generator=generator), dim=0) * frequency
        colour += 0.06 * (points @ waves + 6 * torch.rand(3, generator=generator)).sin()
    return avg_pool2d(colour.permute(0, 3, 1, 2), 2), avg_pool2d(ranges[:, None], 2)


class LensAndDepth(pl.LightningModule):
    def __init__(self, image: Tensor, steps: int) -> None:
        super().__init__()
        self.image: Tensor
        self.register_buffer("image", image)
        self.camera = lens(fx=1.15 * TRUTH["fx"])
        self.steps = steps
        self.scales: Any = nn.ModuleList(
            self.camera.resize((SIZE[0] // n, SIZE[1] // n), tied=True) for n in (8, 4, 2, 1)
        )
        self.log_ranges = nn.ParameterList(torch.zeros(1, 1, SIZE[1] // n, SIZE[0] // n) for n in (32, 8, 2))
        self.reproject = tl.nn.Reproject("range")

    def ranges(self) -> Tensor:
        return (
            2.5 * torch.stack([interpolate(each, SIZE[::-1], mode="bilinear") for each in self.log_ranges]).sum(0).exp()
        )

    def training_step(self, batch: Any, _: int) -> Tensor:
        images, poses = batch
        ranges = self.ranges()
        loss = 0.01 * (ranges.log().diff(dim=2).abs().mean() + ranges.log().diff(dim=3).abs().mean())
        # Two scales at a time, from coarse to fine.
        stage = min(4 * self.global_step // self.steps, 2)
        for camera in list(self.scales)[stage : stage + 2]:
            step = SIZE[0] // camera.image_size[0]
            made, valid = self.reproject(avg_pool2d(images, step), camera, camera, avg_pool2d(ranges, step), poses)
            # The root forgives the few pixels that the ball hides from a neighbour.
            misses = ((made - avg_pool2d(self.image, step)).square().mean(1, keepdim=True) + 1e-4).sqrt()
            loss = loss + misses[valid].mean()
        return loss

    def configure_optimizers(self) -> Any:
        groups: list[dict[str, Any]] = [
            {"params": [self.camera.focal, self.camera.centre], "lr": 0.4},
            {"params": self.camera.distortion.parameters(), "lr": 0.004},
            {"params": self.log_ranges, "lr": 0.02},
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class Errors(NamedTuple):
    mean_px: float
    worst_px: float
    depth: float  # the median share by which a range is off

    @classmethod
    @torch.no_grad()
    def of(cls, model: LensAndDepth, ranges: Tensor) -> "Errors":
        difference = tl.analysis.diff(lens(**TRUTH), model.camera, align=False)
        return cls(difference.mean, difference.worst, float((model.ranges() / ranges - 1).abs().median()))


def learn(steps: int = 600) -> tuple[LensAndDepth, Tensor, Errors, Errors]:
    """The trained model, the true ranges, and the errors before and after."""
    torch.manual_seed(0)
    moves = torch.randn(2, NEIGHBOURS + 1, 3) * torch.tensor([0.08, 0.15])[:, None, None]
    moves[:, 0] = 0
    poses = tl.Poses(*moves).requires_grad_(False)
    images, ranges = render(lens(**TRUTH), poses)
    images += 0.005 * torch.randn_like(images)
    neighbours: Any = [(images[n], poses[n]) for n in range(1, len(poses))]
    model = LensAndDepth(images[:1], steps)
    before = Errors.of(model, ranges[:1])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(workers|LeafSpec)")
        trainer = pl.Trainer(
            max_steps=steps,
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(model, DataLoader(neighbours, batch_size=4, shuffle=True))
    return model, ranges[:1], before, Errors.of(model, ranges[:1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="where to draw the image and the depths, as PNG")
    picture = parser.parse_args().picture
    model, ranges, *errors = learn()
    for name, each in zip(("before", "after"), errors):
        print(f"{name}: lens {each.mean_px:.2f} px on average, {each.worst_px:.2f} at worst; depth {each.depth:.1%}")
    if picture:
        figure = Figure(figsize=(12, 3), layout="constrained")
        first, *others = figure.subplots(1, 3)
        first.imshow(model.image[0].permute(1, 2, 0).clamp(0, 1))
        first.set_title("The image")
        for axes, title, values in zip(others, ("True range", "Learned range"), (ranges, model.ranges().detach())):
            shown = axes.imshow(values[0, 0], vmin=float(ranges.min()), vmax=float(ranges.max()))
            axes.set_title(title)
        figure.colorbar(shown, ax=others)
        figure.savefig(picture)


if __name__ == "__main__":
    main()
