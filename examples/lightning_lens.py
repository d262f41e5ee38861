"""Learn a lens inside a Lightning module, from pairs of distorted and straight images."""

import pytorch_lightning as pl
import torch

import torchlens as tl

SIZE = (96, 72)


class LearnLens(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.camera = tl.Camera.from_model("ma2", SIZE, fx=80).float()
        self.undistort = tl.nn.Undistort(self.camera)

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        distorted, straight = batch
        predicted, valid = self.undistort(distorted)
        return ((predicted - straight) * valid).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.camera.distortion.parameters(), lr=0.01)


torch.manual_seed(0)
truth = tl.Camera.from_model("ma2", SIZE, fx=80, k1=-0.2).float().requires_grad_(False)
distorted = torch.nn.functional.interpolate(torch.rand(16, 1, 9, 12), SIZE[::-1], mode="bicubic")
straight, _ = tl.nn.Undistort(truth)(distorted)
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(distorted, straight), batch_size=4)

module = LearnLens()
pl.Trainer(max_epochs=25, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module, loader)
print(f"The learned k1 is {module.camera.values()['k1']:.3f}, and the true one is -0.200.")
