"""View synthesis: one camera's image as another sees it, given depth and motion."""

import torch
from torch import Tensor, nn

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry import maps
from torchlens.geometry.camera import Camera
from torchlens.geometry.depth import DEPTH_KINDS, DepthKind, checked_maps
from torchlens.geometry.poses import Poses
from torchlens.nn import grids, sampling
from torchlens.numerics.points import as_input, require_same_device


class Reproject(nn.Module):
    """A layer that makes one camera's view from another's image, a depth map and a pose, as in self-supervised depth.

    Each target pixel is back-projected by its depth, moved by the pose, and looked up in the source's image. The result
    is differentiable in all five inputs. The cameras may be of any models and sizes. Occlusion is not detected.

    Args:
        kind: What the depths are: ``"z"`` or ``"range"``. Only a range can describe rays 90 degrees off the axis.
        mode: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``. Signed integers and booleans are never blended.
        fill: The value where there is no answer.

    Raises:
        CalibrationError: If ``kind`` or ``mode`` is unknown.
    """

    def __init__(self, kind: DepthKind = "z", *, mode: sampling.Interpolation = "bilinear", fill: float = 0) -> None:
        super().__init__()
        if kind not in DEPTH_KINDS:
            raise unknown("kind of depth", kind, DEPTH_KINDS)
        if mode not in sampling.MODES:
            raise unknown("mode", mode, sampling.MODES)
        self.kind, self.mode, self.fill = kind, mode, fill

    def forward(
        self, images: Tensor, source: Camera, target: Camera, depth: Tensor, poses: Poses | Tensor
    ) -> tuple[Tensor, Tensor]:
        """Make the target's view. Any argument may be a single one, which then serves the whole batch.

        Args:
            images: ``(B, C, h, w)``, taken by ``source``.
            source: The camera that took the images.
            target: The camera whose view is made.
            depth: ``(B, 1, H, W)`` or ``(B, H, W)``, of the target's pixels.
            poses: From the target's coordinates to the source's: ``tl.Poses``, or matrices ``(B, 4, 4)``.

        Returns:
            The images ``(B, C, H, W)`` as the target would have taken them, and a mask ``(B, 1, H, W)``.

        Raises:
            CalibrationError: If the depths have another shape.
        """
        sampling.require_images(images, source.image_size)
        depths = as_input("camera", target.focal, depth[None] if depth.ndim == 2 else depth)
        depths = checked_maps(depths, target.image_size, target.batch_shape)
        if depths.ndim != 3:
            raise CalibrationError(f"Depths are (B, 1, H, W) or (B, H, W), got {tuple(depth.shape)}.")
        if not isinstance(poses, Poses):
            matrices = torch.as_tensor(poses, device=depths.device)
            poses = Poses.from_matrices(matrices).requires_grad_(matrices.requires_grad)
        mode = "nearest" if sampling.kind_of(images, None) == "labels" else self.mode
        require_same_device("poses", poses.rotation, depths)
        require_same_device("camera", source.focal, depths)
        moving = maps.along_rays(self.kind), maps.rigid(poses.rotation, poses.translation)
        to_grid = grids.to_grid(source, target._map("unproject"), *moving, source._map("project"))
        grid, valid = grids.over_image(to_grid, target.pixel_grid(), sampling.sampling_dtype(images, False), depths)
        warped = sampling.sample(sampling.overlapped(images, grids.overlap_of(source)), grid, mode)
        valid = valid.expand(warped.shape[0], -1, -1, -1).clone()
        return (warped if self.fill == 0 else sampling.filled(warped, valid, self.fill)), valid
