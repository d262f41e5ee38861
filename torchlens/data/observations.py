"""Correspondences between target points and image points."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlens import limits
from torchlens.errors import CalibrationError, counted
from torchlens.files import name_as_text
from torchlens.geometry.camera import checked_size
from torchlens.models.coefficients import positive_number


def _on(tensor: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    try:
        return tensor.to(device, dtype)
    except TypeError as error:  # This is how Apple's MPS refuses float64.
        raise CalibrationError(
            f"Calibration needs float64, which the device {device} lacks. Keep the observations on the CPU, and move "
            "the camera afterwards with .float().to(device)."
        ) from error


def _double(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return _on(values, values.device, torch.float64)
    return torch.from_numpy(np.array(values, dtype=np.float64))


def _padded(name: str, views: Any, widths: tuple[int, ...]) -> tuple[Tensor, list[int]]:
    """Per-view arrays as one ``(V, N, width)`` tensor, and each view's length."""
    try:
        if isinstance(views, Tensor | np.ndarray) and views.ndim > 1:
            parts = [_double(views)]
            lengths = [views.shape[1]] * len(views)
        elif all(isinstance(view, np.ndarray) and view.shape == views[0].shape for view in views):
            parts = [_double(views)]
            lengths = [len(view) for view in views]
        else:
            parts = [_double(view)[None] for view in views]
            lengths = [part.shape[1] for part in parts]
    except CalibrationError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise CalibrationError(f"{name} must hold an array of numbers for each view: {error}") from error
    if not lengths:
        raise CalibrationError(f"There are no views in {name}.")
    if len(lengths) * max(lengths) > 4 * limits.POINTS:
        raise CalibrationError(f"{len(lengths):,} views of up to {max(lengths):,} points are past the limit.")
    for index, part in enumerate(parts):
        if part.ndim == 4 and part.shape[1] == 1 and part.shape[2] != 1:  # cv2.fisheye's (1, N, 2)
            part = part[:, 0]
        part = part.flatten(2) if part.ndim > 2 else part[..., None]
        if part.shape[1] == 0:
            part = part.new_zeros(len(part), 0, widths[-1])
        if part.shape[2] not in widths:
            raise CalibrationError(
                f"{name} needs {' or '.join(map(str, widths))} numbers per point, "
                f"but view {index} has shape {tuple(parts[index].shape[1:])}."
            )
        parts[index] = part
    lengths = [part.shape[1] for part in parts for _ in range(len(part))]
    if len(parts) == 1 and parts[0].shape[2] == widths[-1]:
        return parts[0].contiguous(), lengths
    pad = torch.nn.functional.pad
    longest = max(lengths)
    return torch.cat([pad(p, (0, widths[-1] - p.shape[2], 0, longest - p.shape[1])) for p in parts]), lengths


class Observations:
    """The target's points and their pixels in each view, as OpenCV takes them. Views may differ in length.

    The attributes have the names of the arguments, and are padded to ``(V, N, ...)``, in float64. ``observations[::2]``
    selects views.

    Args:
        target_points: ``(N, 3)`` per view in the target's unit, or one such array for all views. z may be left out.
        image_points: Their pixels, ``(N, 2)`` or ``(N, 1, 2)`` per view.
        image_size: (width, height) in pixels.
        seen: ``(N,)`` booleans per view. Unseen points may hold anything, NaN included.
        weights: ``(N,)`` per view. A weight multiplies the point's error, so it is 1 / (its noise).
        names: A label per view.
        focus: A focus distance per view, for the ``focus`` model.
        point_ids: ``(N,)`` whole numbers per view, by which reports name the points.
        remarks: What went wrong while gathering them, to be repeated in the calibration's warnings.
        origin_known: A boolean per view. False says that the points are right relative to each other, but that
            it is unknown which part of the target they are, as on a chessboard that runs off the image.
        velocities: ``(N, 2)`` per view, for the frames of a video: each point's motion, in pixels per frame.
        accelerations: The change of those velocities per frame. They make the correction of fast motion more exact.
        frame_rate: That video's frames per second.
        unique_numbering: Whether markers or colours make every camera of a rig number the target from the same end.

    Raises:
        CalibrationError: If the arguments disagree about the number of views or of points. The message names the view.

    Examples:
        >>> corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
        >>> pixels = [[[10, 10], [90, 12], [11, 80], [88, 85]], [[30, 20], [99, 30], [25, 90], [95, 95]]]
        >>> observations = tl.Observations(corners, pixels, image_size=(640, 480))
        >>> len(observations), observations.point_count
        (2, 8)
    """

    # Older pickles lack these.
    velocities: Tensor | None = None
    accelerations: Tensor | None = None
    frame_rate: float | None = None
    unique_numbering: bool = False

    def __init__(
        self,
        target_points: Any,
        image_points: Any,
        image_size: Sequence[int] | None = None,
        *,
        seen: Any = None,
        weights: Any = None,
        names: Sequence[object] | None = None,
        focus: Any = None,
        point_ids: Any = None,
        remarks: Sequence[str] = (),
        origin_known: Any = None,
        velocities: Any = None,
        accelerations: Any = None,
        frame_rate: float | None = None,
        unique_numbering: bool = False,
    ) -> None:
        self.image_size = checked_size(image_size)
        pixels, lengths = _padded("image_points", image_points, (2,))
        count = len(pixels)
        device = pixels.device
        if len(target_points) and np.shape(target_points[0]) in ((2,), (3,)):
            target_points = _double(target_points)[None].expand(count, -1, -1)
        self.names = [name_as_text(str(name)) for name in (range(count) if names is None else names)]
        if len(self.names) != count:
            raise CalibrationError(f"There are {counted(count, 'view')} but {counted(len(self.names), 'name')}.")

        def matching(name: str, views: Any, widths: tuple[int, ...] = (1,)) -> Tensor:
            values, own = _padded(name, views, widths)
            if len(own) != count:
                raise CalibrationError(f"image_points has {counted(count, 'view')}, but {name} has {len(own)}.")
            for label, wanted, got in zip(self.names, lengths, own):
                if wanted != got:
                    raise CalibrationError(f"View {label} has {wanted} image_points, but {got} {name}.")
            return values.to(device).squeeze(-1)

        points = matching("target_points", target_points, (2, 3))
        index = torch.arange(pixels.shape[1], device=device)
        self.present = index < torch.tensor(lengths, device=device)[:, None]
        self.seen = self.present if seen is None else matching("seen", seen) != 0
        self.point_ids = index.expand(count, -1) if point_ids is None else matching("point_ids", point_ids).long()
        given = self.seen.double() if weights is None else matching("weights", weights)
        self._require("image_points", pixels.isfinite().all(-1), "is NaN or infinite. Remove it, or mask it with seen=")
        self._require("target_points", points.isfinite().all(-1), "is NaN or infinite")
        if weights is not None:
            self._require("weights", given.isfinite() & (given >= 0), "is negative or not finite")
        self.target_points = points.nan_to_num(0.0, 0.0, 0.0)
        self.image_points = torch.where(self.seen[..., None], pixels, 0.0)
        self.weights = torch.where(self.seen, given, 0.0)
        self.focus = None if focus is None else _double(focus).to(device)
        if self.focus is not None and (self.focus.shape != (count,) or not (self.focus > 0).all()):
            raise CalibrationError(f"focus needs a positive distance, or inf, for each of the {count} views.")
        self.remarks = list(remarks)
        self.origin_known = _double([1] * count if origin_known is None else origin_known).to(device) != 0
        if self.origin_known.shape != (count,):
            raise CalibrationError(f"origin_known needs a boolean for each of the {count} views.")
        if velocities is None and accelerations is not None:
            raise CalibrationError("accelerations are of no use without velocities.")
        for name, motion in (("velocities", velocities), ("accelerations", accelerations)):
            if motion is not None:
                motion = matching(name, motion, (2,))
                self._require(name, motion.isfinite().all(-1), "is NaN or infinite")
                setattr(self, name, torch.where(self.seen[..., None], motion, 0.0))
        self.frame_rate = None if frame_rate is None else positive_number("frame_rate", frame_rate)
        self.unique_numbering = bool(unique_numbering)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "origin_known" not in state:  # Pickles of format version 1 lack it.
            self.origin_known = self.seen.new_ones(len(self.seen))

    def _require(self, name: str, good: Tensor, fault: str) -> None:
        bad = self.seen & ~good
        if bad.any():
            view, point = bad.nonzero()[0].tolist()
            raise CalibrationError(
                f"In {name}, point {int(self.point_ids[view, point])} of view {self.names[view]} {fault}."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: Any) -> "Observations":
        """A subset of the views, by a number, slice, list or mask."""
        chosen = np.atleast_1d(np.arange(len(self))[index.cpu().numpy() if isinstance(index, Tensor) else index])
        subset = self._mapped(lambda tensor: tensor[torch.from_numpy(chosen.copy()).to(tensor.device)])
        subset.names = [self.names[i] for i in chosen]
        return subset

    def to(self, device: torch.device | str) -> "Observations":
        """Return the same observations on a device. Calibration runs where they are.

        Args:
            device: The device, or its name.
        """
        return self._mapped(lambda tensor: _on(tensor, device))

    def detach(self) -> "Observations":
        """Return the same observations without their graph."""
        return self._mapped(Tensor.detach)

    def _mapped(self, change: Any) -> "Observations":
        twin = copy.copy(self)
        # A subset keeps its graph even when the solver takes it, for calibration as a layer.
        with torch.inference_mode(False), torch.enable_grad():
            twin.__dict__.update(
                {name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)}
            )
        return twin

    def _motion(self) -> Tensor | None:
        """Return the velocities and then the accelerations, ``(V, N, 4)``, if there are any."""
        if self.velocities is None:
            return None
        second = torch.zeros_like(self.velocities) if self.accelerations is None else self.accelerations
        return torch.cat([self.velocities, second], -1).detach()

    @property
    def point_count(self) -> int:
        """The number of seen points in all views."""
        return int(self.seen.sum())

    @property
    def unseen_count(self) -> int:
        """The number of points that were listed but not seen."""
        return int((self.present & ~self.seen).sum())

    def __repr__(self) -> str:
        size = "{} x {}".format(*self.image_size)
        return f"Observations({counted(len(self), 'view')}, {counted(self.point_count, 'point')}, {size})"


def of_padded(
    points: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray,
    present: np.ndarray,
    image_size: tuple[int, int],
    names: list[str],
) -> Observations:
    """Build observations from checked arrays ``(V, N, ...)`` without copying them, as the constructor would."""
    observations = Observations(points[:1, :1], pixels[:1, :1], image_size, seen=np.zeros((1, 1)))
    for array, unknown in ((points, np.isnan(points)), (points, ~present[..., None]), (pixels, ~seen[..., None])):
        np.copyto(array, 0.0, where=unknown)
    weights[~seen] = 0
    arrays = {"target_points": points, "image_points": pixels, "weights": weights, "seen": seen, "present": present}
    vars(observations).update({name: torch.from_numpy(array) for name, array in arrays.items()})
    observations.names = names
    observations.origin_known = torch.ones(len(names), dtype=torch.bool)
    observations.point_ids = torch.arange(seen.shape[1]).expand(len(names), -1)
    return observations


def pad_points(observations: Observations, points: int) -> Observations:
    """Return the observations padded with unseen points to that many in each view."""
    more = points - observations.seen.shape[1]

    def padded(tensor: Tensor) -> Tensor:
        return torch.nn.functional.pad(tensor, (0, 0) * (tensor.ndim - 2) + (0, more)) if tensor.ndim > 1 else tensor

    return observations._mapped(padded) if more else observations
