"""From the pixel at the time of the frame to the pixel at the time when its row was exposed."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import torch
from torch import Tensor

from torchlens.solver.stage import Batch, JacobianRequest, Linearized, Stage, StageJacobians, Values, chain_rule

# The direction in the image in which the sensor's rows are read. It is down unless the video was stored rotated.
ReadoutDirection = Literal["down", "up", "right", "left"]
READOUT, TIME_OFFSET = "readout", "time_offset"


@dataclass(frozen=True)
class TimeShift(Stage):
    """Moves each pixel along its image velocity, for a rolling shutter and for a camera that is out of step.

        time = time_offset + readout * (row / height - 0.5)
        pixel += velocity * time - acceleration * time^2 / 2

    Both parameters are in frames. The velocity and the acceleration are those at the observed pixel.
    """

    image_size: tuple[int, int]
    direction: ReadoutDirection = "down"
    velocity: Tensor | None = None  # (M, 2, N) in pixels per frame, once bound
    acceleration: Tensor | None = None
    phase: Tensor | None = None  # (M, N): from -0.5 for the first row that is read to 0.5 for the last
    phase_rate: Tensor | None = None  # (M, N): its change per frame

    name = "timing"
    names = (READOUT, TIME_OFFSET)

    def bound(self, batch: Batch) -> Self:
        pixels = batch.pixels.transpose(0, 1)
        return self.at(pixels, torch.zeros_like(pixels).repeat(1, 2, 1) if batch.motion is None else batch.motion)

    def at(self, pixels: Tensor, motion: Tensor) -> Self:
        """Return the stage for observed pixels ``(M, 2, N)`` and their motion ``(M, 4, N)``."""
        velocity, acceleration = motion.split(2, 1)
        axis = 1 if self.direction in ("down", "up") else 0
        scale = (1 if self.direction in ("down", "right") else -1) / self.image_size[axis]
        phase = (pixels[:, axis] - (self.image_size[axis] - 1) / 2) * scale
        return replace(
            self, velocity=velocity, acceleration=acceleration, phase=phase, phase_rate=velocity[:, axis] * scale
        )

    def _times(self, readout: Tensor | float, offset: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the factor of each velocity, and the time in which that velocity was measured."""
        assert self.phase is not None
        assert self.phase_rate is not None
        # A point that moves with the readout is exposed a little more than one frame later in the next frame.
        interval = 1 + readout * self.phase_rate
        return (offset + readout * self.phase) / interval, interval

    def shift(self, readout: Tensor | float, offset: Tensor | float) -> Tensor:
        time = self._times(readout, offset)[0][:, None]
        return self._velocity_before(time / 2) * time

    def _velocity_before(self, time: Tensor) -> Tensor:
        assert self.velocity is not None
        assert self.acceleration is not None
        return torch.addcmul(self.velocity, self.acceleration, time, value=-1)

    def forward(self, points: Tensor, values: Values) -> Tensor:
        return points + self.shift(*values.block)

    def linearize(self, points: Tensor, values: Values, requested: JacobianRequest) -> Linearized:
        phase, phase_rate = self.phase, self.phase_rate
        assert phase is not None
        assert phase_rate is not None
        time, interval = self._times(*values.block)

        def backward(d_output: Tensor | None, out: Tensor) -> StageJacobians:
            velocity = self._velocity_before(time[:, None])
            slopes = (phase - time * phase_rate) / interval, 1 / interval
            for column, index in zip(out, requested.dense):
                column.copy_(chain_rule(d_output, (velocity.transpose(0, 1) * slopes[index])[None])[0])
            return StageJacobians(d_output)

        return Linearized(points + self._velocity_before(time[:, None] / 2) * time[:, None], backward)
