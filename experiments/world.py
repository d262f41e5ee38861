"""Four cameras in a room are calibrated from rendered photographs, and placed by a board on the floor."""

import torch

import torchlens as tl

ROOM = 4.0  # metres
BOARD = tl.targets.Chessboard(9, 6, 0.12)


def room_rig() -> tl.Rig:
    """Return cameras in the upper corners that look at the middle of the room, in a world whose z is up."""
    centres = torch.tensor([[-2, -2, 2.6], [2, -2, 2.4], [2, 2, 2.5], [-2, 2, 2.7]], dtype=torch.float64)
    ahead = torch.nn.functional.normalize(centres.new_tensor([0, 0, 0.5]) - centres, dim=-1)
    right = torch.nn.functional.normalize(torch.linalg.cross(ahead, centres.new_tensor([[0, 0, 1]])), dim=-1)
    rotations = torch.stack([right, torch.linalg.cross(ahead, right), ahead], 1)
    cameras = [tl.Camera.from_model("ma4", (800, 600), fx=780 + 15 * number, k1=-0.1) for number in range(4)]
    return tl.Rig(cameras, tl.Poses(rotations, -(rotations @ centres[..., None])[..., 0]))


def calibrate(seed: int) -> tl.RigCalibration:
    truth = room_rig()
    photographs = tl.VirtualRig(truth, BOARD, views=16, seed=seed).render(samples=3)
    face_up = tl.Poses([[torch.pi, 0, 0]], [[0, 0, 0]])
    floor = tl.VirtualRig(truth, BOARD, poses=face_up, seed=seed).render(samples=3)
    result = tl.calibrate_rig(photographs, "ma4", target=BOARD, unit="m")
    return result.in_world({name: images[0] for name, images in floor.items()}, z_up=True)


def worst_error(seed: int) -> float:
    """Return the largest error of triangulated points that fill the middle of the room, as a share of its size."""
    steps = torch.linspace(-1, 1, 5, dtype=torch.float64)
    points = torch.cartesian_prod(steps, steps, 0.75 * (steps + 1))
    truth = room_rig()
    pixels, valid = truth.project(points)
    found, is_found = calibrate(seed).rig.triangulate(pixels, valid & truth.contains(pixels))
    return (found - points)[is_found].norm(dim=-1).max().item() / ROOM


if __name__ == "__main__":
    for seed in range(3):
        print(f"The worst point is off by {worst_error(seed):.3%} of the room's size.")
