"""Bundle adjustment of a COLMAP model under Lightning, from focal lengths that are 2% off."""

import argparse
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

import torchlens as tl


class Refinement(pl.LightningModule):
    """Adam refines the lens, the poses and the points. Each has a learning rate that moves pixels about equally."""

    def __init__(self, scene: tl.Scene, steps: int) -> None:
        super().__init__()
        self.scene = scene
        self.steps = steps

    def training_step(self, batch: torch.Tensor, batch_idx: int) -> torch.Tensor:
        residuals, _ = self.scene(batch)
        return residuals.square().sum(-1).mean()

    def configure_optimizers(self) -> Any:
        scene, cameras = self.scene, self.scene.shared_cameras
        with torch.no_grad():
            depth = float(scene.poses(scene.points[:1000]).norm(dim=-1).median())
        pixel = 1 / float(cameras.focal.detach().mean())  # in radians
        groups = [
            {"params": [cameras.focal], "lr": 0.5},
            {"params": [cameras.distortion.coefficients], "lr": 0.1 * pixel},
            {"params": [scene.poses.rotation], "lr": 0.3 * pixel},
            {"params": [scene.poses.translation, scene.points], "lr": 0.5 * pixel * depth},
        ]
        optimizer = torch.optim.Adam(groups, betas=(0.97, 0.99))
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def describe(label: str, scene: tl.Scene) -> None:
    error, focal = scene.point_errors().nanmean(), scene.shared_cameras.focal.detach().mean()
    print(f"{label}: mean reprojection error {error:.4f} px, focal length {focal:.1f} px")


def refine(scene: tl.Scene, steps: int) -> None:
    batches: Any = [torch.arange(len(scene.tracks.image))] * steps  # Each step uses every observation.
    trainer = tl.training.make_trainer(max_epochs=1, precision="64-true")
    trainer.fit(Refinement(scene, steps), torch.utils.data.DataLoader(batches, batch_size=None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a COLMAP model whose cameras are all of one kind and size")
    parser.add_argument("--out", type=Path, default=Path("outputs/refined"))
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()

    scene = tl.load_scene(arguments.model)
    describe("COLMAP", scene)
    with torch.no_grad():
        scene.shared_cameras.focal *= 1.02
    describe("Start", scene)
    refine(scene, arguments.steps)
    describe("Refined", scene)
    print(f"Wrote {tl.save_scene(scene, arguments.out)}")


if __name__ == "__main__":
    main()
