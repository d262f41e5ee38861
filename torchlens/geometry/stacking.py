"""Many cameras as one batch, whatever their models and sizes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.data._utils.collate import default_collate_fn_map

from torchlens.errors import CalibrationError, listed
from torchlens.geometry import changes, field
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.models.holding import Holder, freeze_like, warn_if_kept
from torchlens.models.identity import identity
from torchlens.numerics.points import as_input

Stackable = TypeVar("Stackable", Camera, Poses)


def stack(items: Sequence[Stackable], *, learnable: bool = False) -> Stackable:
    """Stack single cameras, or single poses, into one batch. The cameras may differ in model and in size.

    Args:
        items: The cameras or the poses.
        learnable: Give the batch parameters of its own, as a copy that can be trained. By default it has the items'
            present values with their graph, as a DataLoader's batch does, and is frozen if they are.

    Returns:
        A ``Camera`` or a ``Poses`` with one entry for each item.
    """
    items = list(items)
    return _stack(items, learnable, owners=items)


def _stack(items: list[Any], learnable: bool, owners: Sequence[nn.Module]) -> Any:
    def joined(parts: list[Tensor], sources: Iterable[Tensor]) -> Tensor:
        if learnable:
            return torch.stack(parts).detach()
        values = torch.stack(parts)
        warn_if_kept(values, sources, "Stacked cameras and poses", "use tl.stack(items, learnable=True)", owners)
        return values

    if items and all(isinstance(each, Poses) for each in items):
        if any(len(each) != 1 for each in items):
            raise CalibrationError("Each item must be a single pose. For several in each, stack their .matrices.")
        sources = [part for each in items for part in (each.rotation, each.translation)]
        rotation, translation = joined(
            [torch.cat([each.rotation, each.translation]) for each in items], sources
        ).unbind(1)
        poses = Poses(rotation, translation)
        return poses if learnable or rotation.requires_grad else poses.requires_grad_(False)
    if not items or not all(isinstance(each, Camera) for each in items):
        raise CalibrationError("stack takes one or more tl.Camera, or one or more tl.Poses.")

    alike: dict[Any, list[int]] = {}
    for row, camera in enumerate(items):
        camera.require_single("Each place in a stack")
        lens = identity(camera.distortion) or id(camera.distortion)
        alike.setdefault((camera.image_size, type(camera.projection), lens, camera.square_pixels), []).append(row)
    groups = []
    for rows in alike.values():
        first = items[rows[0]]
        vector = joined([items[row].vector() for row in rows], (part for row in rows for part in items[row]._tensors()))
        groups.append(first.with_vector(vector))
        groups[-1].square_pixels = first.square_pixels
        for tensor in () if learnable else groups[-1]._tensors():
            freeze_like(tensor, vector)
    return groups[0] if len(groups) == 1 else MixedCameras(groups, list(alike.values()))


class MixedCameras(Camera):
    """A batch of cameras of several models or image sizes. Cameras of the same kind are processed together.

    It has no single ``distortion``, ``projection`` or ``vector``. To warp images, ``resize`` it to one image size.
    """

    def __init__(self, groups: Sequence[Camera], rows: Sequence[Sequence[int]]) -> None:
        Holder.__init__(self)
        self.groups: Any = nn.ModuleList(groups)
        self.rows = tuple(tuple(own) for own in rows)
        joined = [row for own in rows for row in own]
        self.order = tuple(sorted(range(len(joined)), key=joined.__getitem__))

    def _merged(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))[list(self.order)]

    def _of_each(self, value: Callable[[Any], Tensor], *shape: int) -> Tensor:
        return self._merged([value(group).expand(len(own), *shape) for group, own in zip(self.groups, self.rows)])

    def _shares(self, points: Any) -> list[tuple[Any, Tensor]]:
        points = as_input("camera", self.groups[0].focal, points)
        count = len(self.order)
        if points.ndim < 3 or points.shape[0] not in (1, count):
            raise ValueError(
                f"A batch of {count} takes points ({count}, N, ...) or (1, N, ...), got {tuple(points.shape)}."
            )
        points = points.expand(count, *points.shape[1:])
        return [(group, points[list(own)]) for group, own in zip(self.groups, self.rows)]

    def _refusal(self, name: str) -> CalibrationError:
        return CalibrationError(f"These cameras differ in model or size, so have no one {name}. Pick one with select.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (len(self.order),)

    @property
    def image_size(self) -> tuple[int, int]:  # type: ignore[override]
        sizes = [group.image_size for group in self.groups]
        if any(size != sizes[0] for size in sizes):
            raise CalibrationError(
                f"These cameras have different image sizes: {listed(sorted(set(sizes)))}. Give them and their images "
                "one size by resize or crop, or pick one with select."
            )
        return sizes[0]

    @property
    def focal(self) -> Tensor:  # type: ignore[override]
        return self._of_each(lambda group: group.focal, 2)

    @property
    def centre(self) -> Tensor:  # type: ignore[override]
        return self._of_each(lambda group: group.centre, 2)

    @property
    def skew(self) -> Tensor:  # type: ignore[override]
        return self._of_each(lambda group: group.skew)

    @property
    def distortion(self) -> Any:  # type: ignore[override]
        raise self._refusal("distortion")

    @property
    def projection(self) -> Any:  # type: ignore[override]
        raise self._refusal("projection")

    def _focal(self) -> Tensor:
        return self._of_each(lambda group: group._focal(), 2)

    def _axis_scale(self) -> Tensor:
        return self._of_each(lambda group: group._axis_scale())

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pixels, valid = zip(*(group.project(own) for group, own in self._shares(points)))
        return self._merged(pixels), self._merged(valid)

    def unproject(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        rays, valid = zip(*(group.unproject(own) for group, own in self._shares(pixels)))
        return self._merged(rays), self._merged(valid)

    def contains(self, pixels: Tensor) -> Tensor:
        return self._merged([group.contains(own) for group, own in self._shares(pixels)])

    def valid_fraction(self) -> Tensor:
        return self._of_each(Camera.valid_fraction)

    def field_of_view(self) -> field.Angles:
        return field.Angles(*map(self._merged, zip(*map(Camera.field_of_view, self.groups))))

    def _changed(self, change: changes.Change, tied: bool | None) -> Camera:
        return MixedCameras([group._changed(change, tied) for group in self.groups], self.rows)

    def select(self, index: Any, *, tied: bool | None = None) -> Camera:
        chosen = torch.arange(len(self.order), device="cpu")[index.cpu() if isinstance(index, Tensor) else index]
        sizes = chosen.new_tensor([len(own) for own in self.rows])
        joined = chosen.new_tensor(self.order)[chosen.reshape(-1)]
        owner = torch.bucketize(joined, sizes.cumsum(0), right=True)
        groups, rows = [], []
        for number in owner.unique().tolist():
            new_rows = (owner == number).nonzero()[:, 0]
            places = joined[new_rows] - sizes[:number].sum()
            groups.append(self.groups[number].select(places if chosen.ndim else int(places), tied=tied))
            rows.append(new_rows.tolist())
        if not groups:
            raise CalibrationError("Select one or more cameras.")
        return groups[0] if len(groups) == 1 else MixedCameras(groups, rows)

    # Each group stores its own layout.

    def _save_to_state_dict(self, *arguments: Any) -> None:
        Holder._save_to_state_dict(self, *arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        Holder._load_from_state_dict(self, *arguments)

    def extra_repr(self) -> str:
        return f"batch_shape={self.batch_shape}"


def _collate(items: list[Any], **_: Any) -> Any:
    """Stack cameras or poses for a DataLoader. An autograd graph cannot leave a worker process, so none is built."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and torch.utils.data.get_worker_info() is None):
        return _stack(items, False, owners=())


default_collate_fn_map.update({Camera: _collate, Poses: _collate})
