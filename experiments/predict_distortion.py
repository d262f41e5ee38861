"""Train a small network to predict a lens from one image, with a loss that goes through the layer."""

import torch
from torch import Tensor, nn

import torchlens as tl

SIDE, FOCAL = 40, 34.0
MATRIX = torch.tensor([[FOCAL, 0, (SIDE - 1) / 2], [0, FOCAL, (SIDE - 1) / 2], [0, 0, 1]])
# Scenes are wider than the photographs, so that no black border gives the answer away.
SCENE = tl.Camera.from_model("pinhole", (2 * SIDE, 2 * SIDE), fx=FOCAL).float().requires_grad_(False)


def cameras(k: Tensor) -> tl.Camera:
    return tl.Camera(MATRIX, (SIDE, SIDE), tl.models.create("ma6", k))


@torch.no_grad()
def photographs(count: int) -> tuple[Tensor, Tensor]:
    """Straight grids of random pitch and phase, each through a random lens; and the lenses' coefficients."""
    u, v = SCENE.pixel_grid().unbind(-1)
    pitch = 0.55 + 0.3 * torch.rand(count, 1, 1)
    phase = 6.3 * torch.rand(2, count, 1, 1)
    k = torch.rand(count, 1) * 0.5 - 0.25
    return tl.nn.Distort(cameras(k), SCENE)(((u * pitch + phase[0]).sin() + (v * pitch + phase[1]).sin())[:, None])[
        0
    ], k


def pixel_error(k: Tensor, truth: Tensor) -> Tensor:
    """How far the predicted lenses' rays land from their pixels, under the true lenses."""
    pixels = cameras(truth).pixel_grid(7, 7)[None]
    rays, has_ray = cameras(k).unproject(pixels)
    moved, seen = cameras(truth).project(rays)
    return (moved - pixels)[has_ray & seen].square().sum(-1).mean()


def train(steps: int = 600) -> tuple[float, float]:
    """The RMS pixel error on new images: of assuming no distortion, and of the network."""
    torch.manual_seed(0)
    blocks = [(nn.Conv2d(a, b, 5, 2, 2), nn.BatchNorm2d(b), nn.ReLU()) for a, b in ((1, 12), (12, 24), (24, 24))]
    network = nn.Sequential(*(layer for block in blocks for layer in block), nn.Flatten(), nn.Linear(24 * 25, 1))
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for _ in range(steps):
        images, truth = photographs(32)
        optimizer.zero_grad()
        pixel_error(0.3 * (network(images) / 3).tanh(), truth).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        images, truth = photographs(512)
        k = 0.3 * (network.eval()(images) / 3).tanh()
        return pixel_error(0 * k, truth).sqrt().item(), pixel_error(k, truth).sqrt().item()


if __name__ == "__main__":
    print("RMS error on new images: {:.3f} px assuming no distortion, {:.3f} px by the network".format(*train()))
