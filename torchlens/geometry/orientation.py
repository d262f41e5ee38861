"""The cameras of images as a viewer displays them, which is after the rotation in their EXIF orientation tag."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchlens.errors import CalibrationError
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.numerics.devices import exact_matmul

# For each tag: the anticlockwise quarter turns that display the image, and whether it is then flipped vertically.
DISPLAY = {
    1: (0, False),
    2: (2, True),
    3: (2, False),
    4: (0, True),
    5: (1, True),
    6: (3, False),
    7: (3, True),
    8: (1, False),
}


def upright_camera(camera: Camera, tag: int) -> Camera:
    """Return a copy of the camera for the displayed image."""
    if tag not in DISPLAY:
        raise CalibrationError(f"An EXIF orientation is a whole number from 1 to 8, not {tag!r}.")
    turns, is_flipped = DISPLAY[tag]
    rotated = camera.rotate90(turns, tied=False)
    return rotated.flip("vertical", tied=False) if is_flipped else rotated


def _upright_axes(tag: int) -> Tensor:
    """Return the matrix from the sensor's axes to those of the displayed image."""
    turns, is_flipped = DISPLAY[tag]
    quarter_turn = torch.tensor([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]], dtype=torch.float64)
    return torch.linalg.matrix_power(quarter_turn, turns) * torch.tensor([[1], [-1 if is_flipped else 1], [1]])


@torch.no_grad()
def upright_rig(rig: Rig, tags: Mapping[str, int]) -> Rig:
    """Return a copy of the rig for the displayed images. Its coordinates turn too, unless they are a world's."""
    cameras = {name: upright_camera(rig[name], tags[name]) for name in rig.names}
    if len({DISPLAY[tag][1] for tag in tags.values()}) > 1:
        raise CalibrationError("The tags mirror the images of only some cameras, so no rig sees them as displayed.")
    axes = torch.stack([_upright_axes(tags[name]) for name in rig.names]).to(rig.poses.rotation)
    matrices = exact_matmul(axes, rotations.to_matrix(rig.poses.rotation))
    if rig.world and DISPLAY[tags[rig.names[0]]][1]:  # No rotation takes the world to mirrored images.
        return upright_rig(rig.select(rig.names), tags)
    if not rig.world:
        matrices = exact_matmul(matrices, axes[0].T)
    return rig._like(cameras, Poses(matrices, exact_matmul(axes, rig.poses.translation[..., None])[..., 0]))
