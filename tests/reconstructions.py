"""A small scene that the tests share."""

import torch

import torchlens as tl
from tests.rigs import cloud
from torchlens.geometry.scene import Tracks


def small_scene():
    """Three images by two cameras of different models, which see eight points exactly."""
    cameras = [
        tl.Camera.from_model("ma2", (640, 480), fx=500, k1=-0.1),
        tl.Camera.from_model("ma4", (320, 240), fx=300, fy=310, k2=0.05),
    ]
    poses = tl.Poses([[0, 0, 0], [0.1, -0.2, 3.0], [0, 0.1, 0]], [[0, 0, 0], [0.2, 0, 0.1], [-0.1, 0, 0.3]])
    points, index = cloud(8), [0, 1, 0]
    batch = tl.stack(cameras, learnable=True)
    pixels = batch.select(torch.tensor(index)).project(poses(points))[0].detach()
    image, point = torch.cartesian_prod(torch.arange(3), torch.arange(8))[2:].T
    names = ["a.jpg", "sub/b.jpg", "写真.png"]
    return tl.Scene(batch, poses, names, points, Tracks(image, point, pixels[image, point]), camera_index=index)
