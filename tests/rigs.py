"""Seeded rigs that the tests share."""

import math

import torch

import torchlens as tl
from tests.cameras import brown_camera

BOARD = tl.targets.Chessboard(8, 6, 0.03)  # The same after a half turn.


def fisheye(size=(800, 600)):
    return tl.Camera.from_model("fisheye", size, fx=0.4 * size[0], fy=0.401 * size[0], k1=-0.02, k2=0.003)


def placed(cameras, centres, rotations):
    """From where each camera after the first is, and how it is turned, in the first one's coordinates."""
    return tl.Rig(cameras, tl.Poses(rotations, centres).inverse().copy())


def pair(second=None, centre=(0.1, 0.004, -0.003), turn=(0.02, -0.05, 0.03), size=(800, 600)):
    second = second or brown_camera(size, fx=0.83 * size[0], fy=0.83 * size[0], k1=-0.2)
    return placed({"left": brown_camera(size), "right": second}, [centre], [turn])


def trio():
    cameras = {"a": brown_camera((800, 600)), "b": fisheye(), "c": brown_camera((640, 480), k1=-0.1, k2=0)}
    return placed(cameras, [[0.1, 0, 0], [0.2, 0.03, 0.02]], [[0.02, -0.1, 0.01], [0, -0.25, math.pi / 2]])


def chain(count=4):
    """Only neighbours see the target together."""
    cameras = [brown_camera((640, 480)) for _ in range(count)]
    rotations = [[0, 0.7 * n, 0] for n in range(1, count)]
    return placed(cameras, [[0.1 * math.sin(y), 0, 0.1 * (math.cos(y) - 1)] for _, y, _ in rotations], rotations)


@torch.no_grad()
def pose_gaps(truth, found):
    """The largest error in a camera's place, and in its turn in degrees."""
    rotations = (found.poses @ truth.poses.inverse()).rotation.norm(dim=1)
    return (truth.centres - found.centres).norm(dim=1).max().item(), rotations.max().rad2deg().item()


def cloud(count=40, distance=1.0):
    generator = torch.Generator().manual_seed(1)
    spread = torch.rand(count, 3, generator=generator, dtype=torch.float64) - 0.5
    return (spread * 0.4 + torch.tensor([0.05, 0, 1])) * distance
