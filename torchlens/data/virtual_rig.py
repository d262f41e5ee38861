"""A simulated rig with known parameters, which observes a target."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens.data import rendering
from torchlens.data.handheld import BoardErrors, Handheld, as_handheld
from torchlens.data.observations import Observations
from torchlens.data.targets import Target
from torchlens.data.virtual import VirtualCamera
from torchlens.data.virtual_video import Trajectory, VirtualVideo
from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.models.coefficients import whole_number
from torchlens.numerics.devices import follows_its_inputs

# A target that is tilted further than this from a camera's line of sight is not detected.
GRAZING = 70.0  # degrees
# To be seen by two cameras at once, the target may have to be held this many times smaller.
SIZES = (1.0, 0.75, 0.55, 0.4, 0.28)
_CANDIDATES = 120


class VirtualRig:
    """A known rig that sees a target in known poses. The same ``seed`` gives exactly the same results.

    ``cameras`` has a ``VirtualCamera`` for each name, and ``visible`` ``(C, V)`` says which frames each one sees.

    Args:
        rig: The true rig.
        target: A target, or any points ``(N, 3)``. By default a 9 x 6 chessboard.
        poses: From the target to the rig's coordinates. By default ``views`` frames are sampled: the cameras take
            turns, and two times in three the target is held where another camera sees it too.
        views: The number of poses to sample.
        tilt: The largest tilt of a sampled pose, in degrees.
        fill: The target's diagonal as a share of the field of view's, roughly.
        partial: A camera sees the target if half of its points are in view. Otherwise it takes all of them.
        flips: The share of the views that are numbered from the target's other end, as by a chessboard detector.
        seed: The seed of everything that is drawn at random.
        pupil: The entrance pupil as in ``VirtualCamera``, for all cameras or by name.
        target_shape: The board's deformation, as in ``VirtualCamera``.
        handheld: Add the errors of a real capture, as in ``VirtualCamera``. All cameras see the same board in a frame.

    Raises:
        CalibrationError: If ``rig`` is not a ``Rig``, or if ``flips`` is not from 0 to 1.
    """

    @follows_its_inputs
    def __init__(
        self,
        rig: Rig,
        target: Target | Any = None,
        *,
        poses: Poses | None = None,
        views: int = 20,
        tilt: float = 40.0,
        fill: float = 0.45,
        partial: bool = False,
        flips: float = 0.0,
        seed: int = 0,
        pupil: Any = None,
        target_shape: Callable[[Tensor], Tensor] | Any = None,
        handheld: bool | Handheld = False,
    ) -> None:
        if not isinstance(rig, Rig) or not 0 <= flips <= 1:
            raise CalibrationError("A virtual rig takes a tl.Rig, and flips is a share from 0 to 1.")
        self.generator = torch.Generator().manual_seed(seed)
        self._partial = partial
        extrinsics = rig.poses.copy().double().cpu().requires_grad_(False)

        def virtual(index: int, **options: Any) -> VirtualCamera:
            own = pupil.get(rig.names[index]) if isinstance(pupil, Mapping) else pupil
            drawn = int(torch.randint(2**31, (), generator=self.generator))
            return VirtualCamera(rig[index], target, seed=drawn, pupil=own, target_shape=target_shape, **options)

        self.cameras = {name: virtual(index, poses=extrinsics[index]) for index, name in enumerate(rig.names)}
        self.rig = Rig({name: each.camera for name, each in self.cameras.items()}, extrinsics)
        if poses is None:
            count = whole_number("views", views, 1, 10**7)
            options = {"views": _CANDIDATES + 2 * count // len(rig), "tilt": tilt, "partial": partial}
            pools = [
                torch.cat([virtual(index, fill=fill * size, **options).poses.matrices for size in SIZES])
                for index in range(len(rig))
            ]
            poses = self._chosen([extrinsics[n].inverse() @ Poses.from_matrices(p) for n, p in enumerate(pools)], count)
        self.poses = poses.copy().double().cpu().requires_grad_(False)
        for index, each in enumerate(self.cameras.values()):
            each.poses = (extrinsics[index] @ self.poses).copy().requires_grad_(False)
        self.visible = self._visible(self.poses)
        self.flipped = torch.rand(self.visible.shape, generator=self.generator) < flips
        if (sizes := as_handheld(handheld)) is not None:
            board = BoardErrors.draw(sizes, self.cameras[rig.names[0]].points, len(self.poses), self.generator)
            for each in self.cameras.values():
                each._hold(sizes, board)

    @torch.no_grad()
    def _visible(self, poses: Poses) -> Tensor:
        return torch.stack(
            [self._sees(each, self.rig.poses[n] @ poses) for n, each in enumerate(self.cameras.values())]
        )

    def _sees(self, virtual: VirtualCamera, poses: Poses) -> Tensor:
        points = poses(virtual.points if self._partial else virtual._outline())
        pixels, valid = virtual._project(points)
        share = (valid & virtual.camera.contains(pixels)).double().mean(1)
        back = poses.matrices[:, :3, 2] * (-1 if isinstance(virtual.target, Target) and virtual.target.y_up else 1)
        facing = (back * torch.nn.functional.normalize(points.mean(1), dim=-1)).sum(-1)
        return (share >= (0.5 if self._partial else 1)) & (facing > math.cos(math.radians(GRAZING)))

    def _chosen(self, pools: list[Poses], count: int) -> Poses:
        choosers = [self._choices(index, self._visible(pool)) for index, pool in enumerate(pools)]
        matrices = [pool.matrices for pool in pools]
        return Poses.from_matrices(
            torch.stack([matrices[n % len(pools)][next(choosers[n % len(pools)])] for n in range(count)])
        )

    def _choices(self, index: int, visible: Tensor) -> Iterator[int]:
        """Yield the candidate poses that one camera contributes, nearest first."""
        shared = [iter(own.nonzero()[:, 0].tolist()) for own in visible & visible[index]]
        partners = itertools.cycle([n % len(shared) for n in range(index + 1, index + len(shared))])
        taken: set[int] = set()
        for number in itertools.count():
            asked = itertools.islice(partners, 0 if number % 3 == 2 else len(shared) - 1)
            sources = itertools.chain((shared[partner] for partner in asked), [range(visible.shape[1])])
            pick = next(each for source in sources for each in source if each not in taken)
            taken.add(pick)
            yield pick

    @follows_its_inputs
    def observe(self, noise: float | Mapping[str, float] = 0.0) -> dict[str, Observations]:
        """Return each camera's views, which are named by their frame, with fresh noise.

        Args:
            noise: The standard deviation of each coordinate in pixels, for all cameras or by name.
        """
        views = {}
        for (name, virtual), visible, flipped in zip(self.cameras.items(), self.visible, self.flipped):
            seen = virtual.observe(noise[name] if isinstance(noise, Mapping) else noise)
            if flipped.any():
                order = _half_turn_order(virtual.points)
                for values in (seen.image_points, seen.seen, seen.weights):
                    values[flipped] = values[flipped][:, order]
            views[name] = seen[visible]
        return views

    @follows_its_inputs
    def video(
        self,
        frames: int = 200,
        *,
        readout: float | Mapping[str, float] = 0.0,
        time_offsets: Mapping[str, float] | None = None,
        exposure: float = 0.2,
    ) -> dict[str, VirtualVideo]:
        """Return each camera's video of one motion, as ``VirtualCamera.video`` does.

        Args:
            frames: The number of frames.
            readout: The time from the first row to the last in frames, for all cameras or by name.
            time_offsets: In frames, by name. A camera's frame n is taken at the time n + offset.
            exposure: The exposure time, in frames.

        Raises:
            CalibrationError: If ``readout`` or ``time_offsets`` names a camera that the rig does not have.
        """
        time_offsets = time_offsets or {}
        for name in {*time_offsets, *(readout if isinstance(readout, Mapping) else ())} - self.cameras.keys():
            raise unknown("camera", name, self.cameras)
        trajectory = Trajectory.through(self.poses, self.cameras[self.rig.names[0]].points, frames, self.generator)
        videos = {}
        for (name, each), extrinsics in zip(self.cameras.items(), self.rig.poses.matrices):
            own = readout.get(name, 0.0) if isinstance(readout, Mapping) else readout
            videos[name] = VirtualVideo(
                each, trajectory, frames, own, exposure, time_offsets.get(name, 0.0), extrinsics
            )
        return videos

    @follows_its_inputs
    def render(
        self,
        *,
        noise: float = 1.0,
        blur: float | Sequence[float] = 0.7,
        samples: int = 13,
        gamma: float = 1.0,
        vignetting: float = 0.0,
        jpeg: int | None = None,
    ) -> dict[str, list[np.ndarray]]:
        """Return each camera's photograph of every frame, as ``VirtualCamera.render`` does.

        Args:
            noise: The standard deviation of the noise, in grey levels.
            blur: A Gaussian's deviation in pixels, or a range (low, high) from which each view draws its own.
            samples: The number of rays per pixel.
            gamma: Levels are the light to the power of 1 / gamma.
            vignetting: The share of the light that the image's corners lose.
            jpeg: A quality from 1 to 100, to compress the images with.
        """
        images = {
            name: virtual.render(noise=noise, blur=blur, samples=samples, gamma=gamma, vignetting=vignetting, jpeg=jpeg)
            for name, virtual in self.cameras.items()
        }
        for name, virtual in self.cameras.items():
            facing = (virtual.poses.matrices[:, :3, 2] * virtual.poses.translation).sum(-1)
            for frame in ((facing < 0) != virtual.target.y_up).nonzero()[:, 0].tolist():
                images[name][frame].fill(rendering.BACKGROUND)  # Nothing is printed on the back.
        return images


def _half_turn_order(points: Tensor) -> Tensor:
    """Return the index that each point has after the target is rotated by 180 degrees about z."""
    rotated = (points.amin(0) + points.amax(0)) / 2 * points.new_tensor([2, 2, 0]) + points * points.new_tensor(
        [-1, -1, 1]
    )
    gaps, order = torch.cdist(rotated, points).min(1)
    if gaps.max() > 1e-6 * points.abs().max():
        raise CalibrationError("flips needs a target that is the same after a rotation by 180 degrees.")
    return order
