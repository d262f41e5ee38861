"""A network with a learned camera and a warp, trained as people do. Run as a script, by two processes."""

import sys

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset

import torchlens as tl

SIZE, TRUE_K1, STEPS = (48, 32), -0.2, 30


class Photographs(Dataset):
    """Smooth scenes, which the workers bend by a frozen lens."""

    def __init__(self, rank):
        self.rank = rank
        self.camera = tl.Camera.from_model("ma2", SIZE, fx=45, k1=TRUE_K1).float().requires_grad_(False)
        self.bend = tl.nn.Distort(self.camera)

    def __len__(self):
        return 2 * STEPS

    def __getitem__(self, index):
        coarse = torch.rand(1, 1, 4, 6, generator=torch.Generator().manual_seed(2 * index + self.rank))
        scene = nn.functional.interpolate(coarse, SIZE[::-1], mode="bicubic")
        other = tl.Camera.from_model(("fisheye", "pinhole")[index % 2], (20 + index, 20), fx=30).float()
        return self.bend(scene)[0][0], scene[0], other


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.camera = tl.Camera.from_model("ma2", SIZE, fx=45).float()
        self.undistort = tl.nn.Undistort(self.camera)
        self.coarse = tl.nn.Undistort(self.camera.resize((24, 16), tied=True))
        self.gain = nn.Conv2d(1, 1, 1)
        nn.init.ones_(self.gain.weight)
        nn.init.zeros_(self.gain.bias)

    def forward(self, photographs, scenes):
        loss = 0
        for layer, step in ((self.undistort, 1), (self.coarse, 2)):
            small, wanted = (nn.functional.avg_pool2d(each, step) for each in (photographs, scenes))
            straight, valid = checkpoint(layer, small, use_reentrant=False)
            loss = loss + ((self.gain(straight) - wanted) * valid)[..., 2:-2, 2:-2].square().mean()
        return loss


def train(rank, static_graph):
    network = Network()
    model = DistributedDataParallel(network, static_graph=static_graph)
    lens = network.camera.distortion.coefficients
    others = [parameter for parameter in model.parameters() if parameter is not lens]
    optimizer = torch.optim.Adam([{"params": [lens], "lr": 0.02}, {"params": others, "lr": 1e-4}], betas=(0.5, 0.99))
    for photographs, scenes, cameras in DataLoader(Photographs(rank), batch_size=2, num_workers=2):
        assert cameras.project(torch.ones(2, 1, 3))[1].all()
        with torch.autocast("cpu", dtype=torch.bfloat16):
            loss = model(photographs, scenes)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return lens.item()


if __name__ == "__main__":
    rank, store = int(sys.argv[1]), sys.argv[2]
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    print(*(train(rank, static_graph) for static_graph in (False, True)))
    distributed.destroy_process_group()
