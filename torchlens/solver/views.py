"""Observations laid out for the solver: T independent trials of V views of N points."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlens.data.observations import Observations
from torchlens.geometry import rotations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses

# A view thinner than this share of its width is treated as flat.
FLAT = 0.02
THINNED_POINTS = 48


class State(NamedTuple):
    """The unknowns. Translations are of each view's centroid, which decouples them from rotations."""

    shared: Tensor  # (T, P): the stages' values, as a Layout orders them
    rotation: Tensor  # (T, V, 3, 3)
    translation: Tensor  # (T, V, 3)

    @classmethod
    def unturned(cls, shared: Tensor) -> "State":
        """One view for each row of ``shared``, with no rotation and no translation."""
        trials = len(shared)
        return cls(shared, torch.eye(3).to(shared).expand(trials, 1, 3, 3), shared.new_zeros(trials, 1, 3))

    def trials(self, index: Any) -> "State":
        return State(
            self.shared if len(self.shared) == 1 else self.shared[index],
            self.rotation[index],
            self.translation[index],
        )

    def views(self, index: Any) -> "State":
        return State(self.shared, self.rotation[:, index], self.translation[:, index])

    def repeated(self, count: int) -> "State":
        return State(*(part.expand(count, *part.shape[1:]) for part in self))

    def separated(self) -> "State":
        """Each view as a trial of its own."""
        shared = self.shared if len(self.shared) == 1 else self.shared.repeat_interleave(self.rotation.shape[1], 0)
        return State(shared, self.rotation.flatten(0, 1)[:, None], self.translation.flatten(0, 1)[:, None])


class Views(NamedTuple):
    """Points of zero weight may hold anything finite."""

    points: Tensor  # (T, V, 3, N), about each view's centroid
    u: Tensor  # (T, V, N)
    v: Tensor
    weight: Tensor
    centroid: Tensor  # (T, V, 3)
    axes: Tensor  # (T, V, 3, 3): columns along the view's extent, the thinnest last
    extent: Tensor  # (T, V, 3): the RMS size along each
    inverse_focus: Tensor  # (T, V)

    @classmethod
    def of(cls, observations: Observations, trials: int = 1) -> "Views":
        """``trials`` splits the views, in order, into that many equal groups."""
        weight = observations.weights.detach()
        used = (weight > 0).double()[:, None]
        count = used.sum(-1).clamp(min=1)
        points = observations.target_points.detach().mT
        centroid = (points * used).sum(-1) / count
        points = ((points - centroid[..., None]) * observations.seen[:, None]).contiguous()
        variances, axes = torch.linalg.eigh((points * used) @ points.mT)
        first, second = axes[..., 2], axes[..., 1]
        axes = torch.stack([first, second, torch.linalg.cross(first, second)], -1)
        extent = (variances.flip(-1).clamp(min=0) / count).sqrt()
        u, v = observations.image_points.detach().permute(2, 0, 1).contiguous()
        focus = weight.new_zeros(len(weight)) if observations.focus is None else 1 / observations.focus.detach()
        return cls(*(t.unflatten(0, (trials, -1)) for t in (points, u, v, weight, centroid, axes, extent, focus)))

    @classmethod
    def of_rays(cls, rays: Tensor, pixels: Tensor, weight: Tensor | None = None) -> "Views":
        """Rays ``(N, 3)`` and their pixels as one view: of a target at infinity, which can turn but not move."""
        u, v = pixels.T
        view = cls(
            points=rays.T,
            u=u,
            v=v,
            weight=torch.ones_like(u) if weight is None else weight,
            centroid=rays.new_zeros(3),
            axes=torch.eye(3).to(rays),
            extent=rays.new_ones(3),
            inverse_focus=rays.new_zeros(()),
        )
        return view._map(lambda t: t.contiguous()[None, None])

    @classmethod
    def joined(cls, parts: Sequence["Views"]) -> "Views":
        """One after another. They must have the same number of points."""
        return cls(*(torch.cat(tensors, 1) for tensors in zip(*parts)))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Views":
        return Views(*map(change, self))

    def trials(self, index: Any) -> "Views":
        return self._map(lambda t: t[index])

    def views(self, index: Any) -> "Views":
        return self._map(lambda t: t[:, index])

    def repeated(self, count: int) -> "Views":
        return self._map(lambda t: t.expand(count, *t.shape[1:]))

    def separated(self) -> "Views":
        """Each view as a trial of its own."""
        return self._map(lambda t: t.flatten(0, 1)[:, None])

    def to(self, device: torch.device) -> "Views":
        return self._map(lambda t: t.to(device))

    def weighted(self, weight: Tensor) -> "Views":
        return self._replace(weight=weight)

    def moved(self, turn: Tensor, shift: Tensor) -> "Views":
        """With each view's points elsewhere on the target: turned ``(V, 3, 3)`` about its origin, then shifted."""
        centroid = (turn @ self.centroid[..., None])[..., 0] + shift
        return self._replace(points=turn @ self.points, centroid=centroid, axes=turn @ self.axes)

    def at_focus_of(self, camera: Camera) -> "Views":
        """All at the camera's own focus setting, if its lens has one."""
        setting = camera.distortion.focus_coefficient
        if setting is None:
            return self
        return self._replace(inverse_focus=torch.full_like(self.inverse_focus, camera.values()[setting]))

    def thinned(self) -> "Views":
        """A scattered sample of each view's used points."""
        count = self.u.shape[-1]
        if count <= THINNED_POINTS:
            return self
        scramble = torch.arange(count, device=self.u.device) * 0.6180339887 % 1
        keep = scramble.argsort()[:THINNED_POINTS].expand(*self.u.shape[:2], -1)
        if not self.weight.all():
            keep = (scramble + (self.weight == 0)).topk(THINNED_POINTS, largest=False).indices
        u, v, weight = (t.gather(-1, keep) for t in (self.u, self.v, self.weight))
        points = self.points.gather(-1, keep[..., None, :].expand(-1, -1, 3, -1))
        return self._replace(points=points, u=u, v=v, weight=weight)

    def spread(self, most: int) -> Tensor:
        """The indices of at most ``most`` views, evenly spaced."""
        count = self.u.shape[1]
        return torch.linspace(0, count - 1, min(most, count), device=self.u.device).round().long()

    @property
    def flat(self) -> Tensor:
        return self.extent[..., 2] < FLAT * self.extent[..., 0]

    def state(self, shared: Tensor, poses: Poses) -> State:
        """The state of one trial, from poses about the target's own origin."""
        rotation = rotations.to_matrix(poses.rotation)
        translation = poses.translation + (rotation * self.centroid[0, :, None]).sum(-1)
        return State(shared, rotation[None], translation[None])

    def pose_vectors(self, state: State) -> tuple[Tensor, Tensor]:
        """The first trial's rotation vectors and translations, about the target's own origin."""
        rotation = state.rotation[0]
        return rotations.to_vector(rotation), state.translation[0] - (rotation * self.centroid[0, :, None]).sum(-1)

    def widest(self, state: State) -> float:
        """How far off the axis the used points go, in degrees."""
        x, y, z = self.placed(state).unbind(2)
        return float((torch.atan2(torch.hypot(x, y), z) * (self.weight > 0)).max().rad2deg())

    def placed(self, state: State) -> Tensor:
        """The unbent points in camera coordinates, ``(T, V, 3, N)``."""
        return state.rotation @ self.points + state.translation[..., None]
