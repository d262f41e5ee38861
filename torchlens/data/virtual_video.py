"""A simulated hand-held video of a target, with a rolling shutter and motion blur."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchlens.data import rendering
from torchlens.data.observations import Observations
from torchlens.data.sensor import Sensor
from torchlens.data.targets import Target
from torchlens.errors import CalibrationError
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.coefficients import positive_number, whole_number
from torchlens.numerics.devices import follows_its_inputs

if TYPE_CHECKING:
    from torchlens.data.virtual import VirtualCamera

# A hand's tremor: its frequencies in radians per frame, and the amplitude of each in radians.
_TREMOR_FREQUENCIES, _TREMOR_ANGLE = (0.31, 0.47, 0.73), 0.0012


@dataclass(frozen=True)
class Trajectory:
    """A smooth motion through some poses of the target, with a tremor. Times are in frames."""

    rotation: Tensor  # (K, 3, 3)
    centres: Tensor  # (K, 3): the positions of the target's ``centre``
    centre: Tensor
    frames_per_pose: float
    phases: Tensor  # (3, 3), of the tremor

    @classmethod
    def through(cls, poses: Poses, points: Tensor, frames: int, generator: torch.Generator) -> Trajectory:
        if len(poses) < 2:
            raise CalibrationError("A video moves through the poses of the target, so it needs two or more views.")
        centre = points.mean(0)
        phases = math.tau * torch.rand(3, 3, generator=generator, dtype=torch.float64)
        return cls(poses.matrices[:, :3, :3], poses(centre[None])[:, 0], centre, frames / len(poses), phases)

    def weights(self, times: Tensor) -> Tensor:
        """Return each pose's weight ``(..., K)``. Past the first and the last pose, the motion comes to rest."""
        distances = (times / self.frames_per_pose - 0.5)[..., None] - torch.arange(len(self.centres))
        return torch.softmax(-2.5 * distances.square(), -1)

    def __call__(self, times: Tensor) -> Tensor:
        """Return the poses ``(..., 4, 4)``."""
        weights = self.weights(times)
        mean = rotations.nearest(self.rotation.mean(0))
        rotation = rotations.to_matrix(weights @ rotations.to_vector(self.rotation @ mean.T)) @ mean
        translation = weights @ self.centres - rotation @ self.centre
        angles = (times[..., None, None] * times.new_tensor(_TREMOR_FREQUENCIES) + self.phases).sin().sum(-1)
        upper = rotations.to_matrix(_TREMOR_ANGLE * angles) @ torch.cat([rotation, translation[..., None]], -1)
        return torch.cat([upper, times.new_tensor([0, 0, 0, 1]).expand(*times.shape, 1, 4)], -2)


@dataclass(frozen=True)
class VirtualVideo:
    """What one virtual camera films. ``VirtualCamera.video`` makes it.

    Attributes:
        source: The virtual camera.
        trajectory: The target's pose as a function of the time in frames.
        frames: The number of frames.
        readout: The time from the first row to the last, in frames.
        exposure: The time for which each row is exposed, in frames.
        time_offset: The time of the first frame on the trajectory, in frames.
        extrinsics: ``(4, 4)``, from the trajectory's coordinates to the camera's.
    """

    source: VirtualCamera
    trajectory: Trajectory
    frames: int
    readout: float
    exposure: float
    time_offset: float
    extrinsics: Tensor

    def __post_init__(self) -> None:
        whole_number("frames", self.frames, 1, 10**6)
        if not (0 <= self.readout <= 1 and 0 <= self.exposure <= 1 and math.isfinite(self.time_offset)):
            raise CalibrationError("readout and exposure are from 0 to 1 frame, and time_offset is a number of frames.")

    def _poses(self, frames: Tensor | float, rows: Tensor) -> Tensor:
        phases = (rows + 0.5) / self.source.camera.image_size[1] - 0.5
        return self.extrinsics @ self.trajectory(frames + self.time_offset + self.readout * phases)

    def _errors(self, frames: Tensor) -> tuple[Camera, Tensor | None]:
        """Return the cameras and the board's bends of these frames. Hand-held errors change smoothly."""
        source = self.source
        if source._board is None or source._view_cameras is None:
            return source.camera, None
        weights = self.trajectory.weights(frames + self.time_offset)
        return source.camera.with_vector(weights @ source._view_cameras), weights @ source._board.bends

    @follows_its_inputs
    @torch.no_grad()
    def observe(self, noise: float = 0.0) -> Observations:
        """Return the points of every frame. The views are named by their numbers.

        Args:
            noise: The standard deviation of each coordinate, in pixels.
        """
        source = self.source
        frames = torch.arange(self.frames, dtype=torch.float64)
        camera, bends = self._errors(frames)
        points = source._deformed_points(source.target_shape)
        if source._board is not None and bends is not None:
            points = points + source._board.offsets + source._board._replace(bends=bends).bulge(source.points)
        height = source.camera.image_size[1]
        rows = frames.new_full((self.frames, len(source.points)), height / 2)
        for _ in range(8):  # A point's row decides when it is exposed, which decides its row.
            poses = self._poses(frames[:, None], rows)
            moved = (poses[..., :3, :3] @ points[..., None])[..., 0] + poses[..., :3, 3]
            pixels, valid = source._project(moved, camera)
            rows = pixels[..., 1].clamp(0, height)
        return source._with_noise(pixels, valid, noise)

    @follows_its_inputs
    def render(
        self,
        *,
        noise: float = 1.0,
        blur: float = 0.7,
        samples: int = 8,
        gamma: float = 1.0,
        vignetting: float = 0.0,
    ) -> Iterator[np.ndarray]:
        """Return an iterator over the 8-bit grey frames ``(H, W)``, which are rendered one at a time.

        Args:
            noise: The standard deviation of the noise, in grey levels.
            blur: A Gaussian's deviation in pixels.
            samples: The number of rays per pixel.
            gamma: Levels are the light to the power of 1 / gamma.
            vignetting: The share of the light that the image's corners lose.
        """
        source = self.source
        target = source._printed_target()
        sensor = Sensor(vignetting, positive_number("gamma", gamma), noise, None)
        scenes = self._scenes(target, whole_number("samples", samples, 1))
        return (sensor.capture(scene, blur, source.generator) for scene in scenes)

    def _scenes(self, target: Target, samples: int) -> Iterator[Tensor]:
        source = self.source
        rows = torch.arange(source.camera.image_size[1], dtype=torch.float64)
        moments = self.exposure * rendering.exposure_moments(samples)[:, None]
        scene = rendering.MovingScene(target, samples, source.pupil)
        for frame in range(self.frames):
            camera, bends = self._errors(rows.new_tensor(frame))
            shape = source.target_shape if bends is None else source._shape_with(bends)
            yield scene.photograph(camera, self._poses(frame + moments, rows), shape)
