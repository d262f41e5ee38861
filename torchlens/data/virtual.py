"""A simulated camera with known parameters, which observes a target."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens.data import rendering
from torchlens.data.handheld import BoardErrors, Handheld, as_handheld, draw_cameras
from torchlens.data.observations import Observations
from torchlens.data.room import photograph_room
from torchlens.data.sensor import Sensor
from torchlens.data.targets import AprilGrid, Chessboard, Target
from torchlens.data.virtual_video import Trajectory, VirtualVideo
from torchlens.errors import CalibrationError, require_type
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.pupil import Pupil
from torchlens.models.coefficients import positive_number, whole_number
from torchlens.numerics.devices import follows_its_inputs
from torchlens.numerics.points import as_tensor

# A placement that does not fit is drawn again, a little nearer the centre and a little smaller.
_ROUNDS = 60
_INWARD, _SMALLER = 0.96, 0.985


def _through_device(shape: Callable[[Tensor], Tensor], device: torch.device, points: Tensor) -> Tensor:
    return shape(points.to(device)).cpu()


def _on_host(shape: Callable[[Tensor], Tensor], camera_device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return the deformation as a function of points on the host. Its own tensors may be on the camera's device."""
    device = getattr(getattr(shape, "coefficients", None), "device", None)
    if device is None and camera_device.type != "cpu":
        try:
            shape(torch.zeros(1, 3, dtype=torch.float64))
        except RuntimeError:
            device = camera_device
    return shape if device is None or device.type == "cpu" else functools.partial(_through_device, shape, device)


class VirtualCamera:
    """A known camera that sees a target in known poses. The same ``seed`` gives exactly the same results.

    Args:
        camera: The true camera.
        target: A target, or any points ``(N, 3)``. By default a 9 x 6 chessboard.
        poses: Given poses. By default ``views`` of them are sampled, spread over the image.
        views: The number of poses to sample.
        tilt: The largest tilt of a sampled pose, in degrees. With 0, all face the camera squarely.
        fill: The target's diagonal as a share of the field of view's, roughly.
        partial: Let sampled views leave up to half of their points outside the image.
        seed: The seed of everything that is drawn at random.
        pupil: (e1, e2), or just e1: for a ray at the angle t, the centre of projection is e1 t^2 + e2 t^4 ahead, in
            the target's unit. A calibration's ``pupil`` is accepted too.
        target_shape: The board's deformation: a function of the nominal points ``(..., 3)``, such as a calibration's
            ``target_shape``, or an offset for each point, ``(N, 3)``. Observations list the nominal points.
        handheld: Add the errors of a real capture: a board that is bent and flexes, and a focus and a stabiliser that
            move from view to view. True takes typical sizes, and a ``tl.Handheld`` your own. ``camera`` is then the
            mean camera. Like the poses, these errors are drawn once.

    Raises:
        CalibrationError: If ``tilt`` is not from 0 to under 90, if ``fill`` is not positive, or if the points are not
            ``(N, 3)``.

    Examples:
        >>> virtual = tl.VirtualCamera(tl.Camera.from_model("fisheye", (320, 240), fx=150), views=3)
        >>> virtual.observe(noise=0.1).image_points.shape
        torch.Size([3, 54, 2])
        >>> virtual.render()[0].shape
        (240, 320)
    """

    # Older pickles lack these.
    pupil: Pupil | None = None
    target_shape: Any = None
    _board: BoardErrors | None = None
    _view_cameras: Tensor | None = None  # (V, P)

    @follows_its_inputs
    def __init__(
        self,
        camera: Camera,
        target: Target | Any = None,
        *,
        poses: Poses | None = None,
        views: int = 15,
        tilt: float = 40.0,
        fill: float = 0.45,
        partial: bool = False,
        seed: int = 0,
        pupil: Pupil | Sequence[float] | float | None = None,
        target_shape: Callable[[Tensor], Tensor] | Any = None,
        handheld: bool | Handheld = False,
    ) -> None:
        require_type("camera", camera, Camera)
        camera.require_single("A virtual camera")
        if not (0 <= tilt < 90 and fill > 0):
            raise CalibrationError(f"tilt must be from 0 to under 90 degrees and fill positive, not {tilt} and {fill}.")
        self.camera = copy.deepcopy(camera.with_values({})).double().cpu().requires_grad_(False)
        self.target = Chessboard(9, 6, 0.025) if target is None else target
        is_printed = isinstance(self.target, Target)
        self.points = self.target.points if is_printed else as_tensor(self.target, torch.float64).double().cpu()
        if self.points.ndim != 2 or self.points.shape[1] != 3:
            raise CalibrationError(f"Target points must be (N, 3), got {tuple(self.points.shape)}.")
        if pupil is not None:
            pupil = Pupil(pupil.coefficients.detach().cpu() if isinstance(pupil, Pupil) else pupil).requires_grad_(
                False
            )
        if callable(target_shape):
            target_shape = _on_host(target_shape, camera.focal.device)
        self.pupil, self.target_shape = pupil, target_shape
        self._deformed_points(target_shape)
        self.generator = torch.Generator().manual_seed(seed)
        if poses is None:
            poses = self._sample(whole_number("views", views, 1, 10**7), math.radians(tilt), fill, partial)
        self.poses = Poses(poses.rotation.detach(), poses.translation.detach()).double().cpu().requires_grad_(False)
        if (sizes := as_handheld(handheld)) is not None:
            self._hold(sizes, BoardErrors.draw(sizes, self.points, len(self.poses), self.generator))

    def _hold(self, sizes: Handheld, board: BoardErrors) -> None:
        """Make the camera a hand-held one, in front of this board."""
        self._board = board
        self._view_cameras = draw_cameras(sizes, self.camera, len(self.poses), self.generator)

    def _deformed_points(self, shape: Any) -> Tensor:
        if shape is None:
            return self.points
        moved = as_tensor(shape(self.points) if callable(shape) else shape, torch.float64).detach().double().cpu()
        if moved.shape != self.points.shape or not moved.isfinite().all():
            raise CalibrationError(
                f"target_shape must give finite values {tuple(self.points.shape)}, not {tuple(moved.shape)}."
            )
        return moved if callable(shape) else self.points + moved

    def _project(self, points: Tensor, camera: Camera | None = None) -> tuple[Tensor, Tensor]:
        return (self.camera if camera is None else camera).project(points if self.pupil is None else self.pupil(points))

    def _outline(self) -> Tensor:
        """Points that must be in view: all of them, and the border that a detector needs."""
        if type(self.target) is Target or not isinstance(self.target, Target):
            return self.points
        border = 2 * self.target.gap * self.target.tag if isinstance(self.target, AprilGrid) else None
        margin = self.points.new_tensor([1, 1, 0]) * (border or 1.3 * self.target.spacing)
        low = self.points.amin(0) - margin
        high = self.points.amax(0) + margin
        shares = torch.cartesian_prod(*[torch.linspace(0, 1, 5, dtype=torch.float64)] * 2)
        return low + torch.nn.functional.pad(shares, (0, 1)) * (high - low)

    def _sample(self, count: int, tilt: float, fill: float, partial: bool) -> Poses:
        camera = self.camera
        outline = self._outline()
        middle = self.points.mean(0)
        radius = (self.points - middle).norm(dim=-1).max()
        field = math.radians(min(max(map(float, camera.field_of_view())), 200))
        # In front of a wide-angle lens the target must face the camera, or it is seen edge-on.
        facing = min(max(field / math.radians(60) - 1.75, 0), 1)
        size = torch.tensor(camera.image_size, dtype=torch.float64) - 1
        rotation, translation = torch.zeros(count, 3, 3).double(), torch.zeros(count, 3).double()
        left = torch.arange(count)
        # A target whose y is up shows its front once its y and z are reversed.
        upright = torch.tensor([1, -1, -1] if isinstance(self.target, Target) and self.target.y_up else [1, 1, 1])
        # A Kronecker sequence spreads even a few views evenly; then they lean towards the border.
        steps = torch.tensor([0.7548776662466927, 0.5698402909980532], dtype=torch.float64)
        spots = 2 * ((self._uniform(1, 2) + left[:, None] * steps) % 1) - 1
        spots = spots.sign() * spots.abs().sqrt()
        for attempt in range(_ROUNDS):
            lean, azimuth, roll, zoom = self._uniform(len(left), 4).unbind(-1)
            ray, has_ray = camera.unproject(size * (0.5 + 0.45 * spots[left] * _INWARD**attempt))
            axis = torch.stack([(math.tau * azimuth).cos(), (math.tau * azimuth).sin(), azimuth * 0], -1)
            sideways = torch.stack([-ray[:, 1], ray[:, 0], azimuth * 0], -1)
            towards = sideways * facing / torch.sinc(ray[:, 2:].clamp(-1, 1).acos() / math.pi)
            vectors = (
                towards,
                axis * (tilt * (0.3 + 0.7 * lean))[:, None],
                torch.eye(3)[2] * (roll[:, None] - 0.5),
            )
            first, second, third = rotations.to_matrix(torch.stack(vectors))
            half_angle = (fill * field / 2 * (0.8 + 0.4 * zoom) * _SMALLER**attempt).clamp(max=1.0)
            rotation[left] = first @ second @ third * upright
            translation[left] = ray * (radius / half_angle.tan())[:, None] - rotation[left] @ middle
            pixels, valid = self._project(outline @ rotation[left].mT + translation[left, None])
            share = (valid & camera.contains(pixels)).double().mean(1)
            frontal = (rotation[left][:, :, 2] * upright[2] * ray).sum(-1) > math.cos(min(tilt + 0.5, 1.5))
            left = left[~(has_ray & frontal & (share >= (0.5 if partial else 1)))]
            if len(left) == 0:
                return Poses(rotation, translation)
        raise CalibrationError("The target does not fit in the image. Lower fill or tilt, or allow partial views.")

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64)

    @follows_its_inputs
    def observe(self, noise: float = 0.0) -> Observations:
        """Return the points that are in view, with fresh noise.

        Args:
            noise: The standard deviation of each coordinate, in pixels.
        """
        points = self._deformed_points(self.target_shape)
        cameras = None
        if self._board is not None and self._view_cameras is not None:
            points = points + self._board.offsets + self._board.bulge(self.points)
            cameras = self.camera.with_vector(self._view_cameras)
        return self._with_noise(*self._project(self.poses(points), cameras), noise)

    def _with_noise(self, pixels: Tensor, valid: Tensor, noise: float) -> Observations:
        if not 0 <= noise < math.inf:
            raise CalibrationError(f"noise is a standard deviation in pixels, not {noise}.")
        seen = valid & self.camera.contains(pixels)
        pixels = pixels + noise * torch.randn(pixels.shape, generator=self.generator, dtype=torch.float64)
        return Observations(self.points, pixels, self.camera.image_size, seen=seen)

    @follows_its_inputs
    def video(self, frames: int = 200, *, readout: float = 0.0, exposure: float = 0.2) -> VirtualVideo:
        """Return a hand-held video that passes near each of the poses in turn. It has ``observe`` and ``render``.

        Args:
            frames: Its length. Fewer frames, or more views, make the motion faster.
            readout: The time from the first row to the last, in frames. Zero is a global shutter.
            exposure: The time for which each row is exposed, in frames, which gives motion blur.
        """
        trajectory = Trajectory.through(self.poses, self.points, frames, self.generator)
        return VirtualVideo(self, trajectory, frames, readout, exposure, 0.0, torch.eye(4, dtype=torch.float64))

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
    ) -> list[np.ndarray]:
        """Return an antialiased 8-bit grey photograph ``(H, W)`` of each view. The effects apply in the order below.

        Args:
            samples: The number of rays per pixel.
            vignetting: The share of the light that the image's corners lose.
            blur: A Gaussian's deviation in pixels, or a range (low, high) from which each view draws its own.
            gamma: Levels are the light to the power of 1 / gamma. Most cameras have about 2.2.
            noise: The standard deviation of the noise, in grey levels.
            jpeg: A quality from 1 to 100, to compress the images with.
        """
        target = self._printed_target()
        sensor = Sensor(vignetting, positive_number("gamma", gamma), noise, jpeg)
        blurs = self._blurs(blur)
        scenes = self._scenes(target, whole_number("samples", samples, 1))
        return [sensor.capture(scene, sigma, self.generator) for scene, sigma in zip(scenes, blurs)]

    @follows_its_inputs
    def render_room(
        self,
        *,
        clutter: float = 0.5,
        noise: float = 1.0,
        blur: float | Sequence[float] = 0.7,
        samples: int = 7,
        gamma: float = 1.0,
        vignetting: float = 0.0,
        jpeg: int | None = None,
    ) -> list[np.ndarray]:
        """Return a photograph ``(H, W)`` of a room with no target for each view, for ``calibrate_lines``.

        Args:
            clutter: The share of the shapes on the walls that are curved. With 1, the scene has no straight edge.
            noise: The standard deviation of the noise, in grey levels.
            blur: A Gaussian's deviation in pixels, or a range (low, high) from which each view draws its own.
            samples: The number of rays per pixel.
            gamma: Levels are the light to the power of 1 / gamma.
            vignetting: The share of the light that the image's corners lose.
            jpeg: A quality from 1 to 100, to compress the images with.

        Raises:
            CalibrationError: If ``clutter`` is not from 0 to 1.
        """
        if not 0 <= clutter <= 1:
            raise CalibrationError(f"clutter is a share from 0 to 1, not {clutter}.")
        sensor = Sensor(vignetting, positive_number("gamma", gamma), noise, jpeg)
        seed = int(torch.randint(2**31, (), generator=self.generator))
        scenes = photograph_room(self.camera, len(self.poses), whole_number("samples", samples, 1), clutter, seed)
        return [sensor.capture(scene, sigma, self.generator) for scene, sigma in zip(scenes, self._blurs(blur))]

    def _printed_target(self) -> Target:
        if not isinstance(self.target, Target):
            raise CalibrationError("Only a printed target can be rendered, not bare points.")
        if self.target_shape is not None and not callable(self.target_shape):
            raise CalibrationError(
                "To be rendered, target_shape must be a function, since it is needed between the points."
            )
        return self.target

    def _shape_with(self, bends: Tensor) -> rendering.Shape:
        """Return the shape of the hand-held board when it has these bends ``(3,)``."""
        assert self._board is not None
        board = self._board._replace(bends=bends)
        return lambda points: (points if self.target_shape is None else self.target_shape(points)) + board.bulge(points)

    def _scenes(self, target: Target, samples: int) -> Iterator[Tensor]:
        if self._board is None or self._view_cameras is None:
            yield from rendering.photograph(self.camera, self.poses, target, samples, self.pupil, self.target_shape)
            return
        for view, (values, bends) in enumerate(zip(self._view_cameras, self._board.bends)):
            camera, pose = self.camera.with_vector(values), self.poses[[view]]
            yield from rendering.photograph(camera, pose, target, samples, self.pupil, self._shape_with(bends))

    def _blurs(self, blur: float | Sequence[float]) -> list[float]:
        if not isinstance(blur, Sequence):
            return [blur] * len(self.poses)
        if len(blur) != 2 or not 0 <= blur[0] <= blur[1] < math.inf:
            raise CalibrationError(f"blur is a number of pixels, or a range (low, high), not {blur!r}.")
        return (blur[0] + (blur[1] - blur[0]) * self._uniform(len(self.poses))).tolist()
