"""What a calibration gives back."""

import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.meaning import distance_sentence, opencv_sentence
from torchlens.calibration.near import camera_at
from torchlens.calibration.target_shape import TargetShape
from torchlens.calibration.trust import Accuracy, NextView, Rival, lit_pixels, next_views, projection_uncertainty
from torchlens.data.observations import Observations
from torchlens.detection import Photograph
from torchlens.errors import counted
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.pupil import Pupil
from torchlens.models.coefficients import whole_number

MAX_ANCHORS = 4000
MAX_LISTED = 32


def wrapped(message: str) -> str:
    return textwrap.fill(message, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)


class Outlier(NamedTuple):
    view: str
    point: int
    error: float


@dataclass(repr=False)
class Calibration:
    """A calibrated camera, and how well it fits.

    Attributes:
        model: The model's name.
        observations: The views that were used; ``poses``, ``residuals`` and ``inliers`` follow their order.
        residuals: Projected minus observed pixels ``(V, N, 2)``; zero for unseen points.
        inliers: ``(V, N)``, the points that the fit used.
        sse: The sum of their squared errors, unweighted: the papers' J.
        rms: Per point, as in OpenCV.
        std: The standard deviation of each shared parameter, if the model is right; zero if it was fixed.
        covariance: In the order of ``std``.
        skipped: The views left out, and why.
        warnings: Doubts, each with what to do.
        notes: Facts that are no cause for doubt, such as why the model was chosen.
        photographs: From ``calibrate_photos``: each one small, with its points, for the report.
        pupil: None, or a module that moves points in camera coordinates. ``camera`` is then for far scenes.
        rivals: Under ``auto``, the other models that fit the points as well.
    """

    camera: Camera
    poses: Poses
    model: str
    observations: Observations
    residuals: Tensor
    inliers: Tensor
    sse: float
    rms: float
    std: dict[str, float]
    covariance: Tensor
    converged: bool
    iterations: int
    target_shape: TargetShape | None
    skipped: dict[str, str]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    photographs: tuple[Photograph, ...] = ()
    pupil: Pupil | None = None
    rivals: tuple[Rival, ...] = ()

    @property
    def outliers(self) -> list[Outlier]:
        """Every rejected point of the views that were used."""
        rejected = (self.observations.weights > 0) & ~self.inliers
        views = rejected.nonzero()[:, 0].tolist()
        details = zip(
            views,
            self.observations.point_ids[rejected].tolist(),
            self.residuals[rejected].norm(dim=-1).tolist(),
        )
        return [Outlier(self.observations.names[view], point, error) for view, point, error in details]

    @property
    def view_rms(self) -> Tensor:
        """``(V,)``, over each view's inliers."""
        squared = torch.where(self.inliers, self.residuals.square().sum(-1), 0.0)
        return (squared.sum(-1) / self.inliers.sum(-1)).sqrt()

    def uncertainty(self, pixels: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The RMS projection error to expect at pixels ``(..., 2)``, and which have rays.

        What a rotation of the camera absorbs is discounted, since any later pose would absorb it
        too; the rotation is the one that best aligns the observed points. Under ``auto`` this covers
        every rival model; for a named one it covers noise only. By default, the pixels are a 64 x 48 grid.
        """
        size = len(self.camera.names)
        pixels = self.camera.pixel_grid(64, 48) if pixels is None else pixels
        return projection_uncertainty(self.camera, self.covariance[:size, :size], self._anchors(), pixels, self.rivals)

    def _anchors(self, most: int = MAX_ANCHORS) -> Tensor:
        anchors = self.observations.image_points.detach()[self.inliers]
        if len(anchors) <= most:
            return anchors
        scattered = torch.arange(most, dtype=torch.float64, device=anchors.device) * 0.6180339887498949 % 1
        return anchors[(scattered * len(anchors)).long()]

    def accuracy(self) -> Accuracy:
        """:meth:`uncertainty` in a few numbers: ``median``, ``worst``, and the image's share ``guessed``."""
        return Accuracy.of(self.camera, self._anchors(), self.rms, self.uncertainty)

    def _near_points(self) -> Tensor:
        """The target's points in each view's camera coordinates, ``(V, N, 3)``."""
        points = self.observations.target_points
        return self.poses(points if self.target_shape is None else self.target_shape(points))

    def reproject(self) -> Tensor:
        """The fitted pixels ``(V, N, 2)`` of the target's points, through its shape, poses, pupil and camera.

        They have a graph. A point with no pixel, such as one behind the camera, is NaN.
        """
        points, camera = self._near_points(), self.camera
        if (setting := camera.distortion.focus_coefficient) is not None and self.observations.focus is not None:
            values = camera.vector().repeat(len(points), 1)
            values[:, camera.names.index(setting)] = 1 / self.observations.focus
            camera = camera.with_vector(values)
        pixels, valid = camera.project(points if self.pupil is None else self.pupil(points))
        return torch.where(valid[..., None], pixels, torch.nan)

    def camera_at(self, distance: float) -> Camera:
        """The best central camera for scenes at that distance, in the target's unit. ``camera`` is for infinity."""
        return camera_at(self.camera, self.pupil, distance, self._anchors())

    def next_views(self, count: int = 5) -> list[NextView]:
        """Where to hold the target next, and at what tilt: the views that would lower the uncertainty most."""
        camera, size, anchors = self.camera, len(self.camera.names), self._anchors(400)
        models = [Rival(self.model, camera, self.covariance[:size, :size]), *self.rivals]
        # The richest model has the most left to learn, and what it learns tells the others apart.
        richest = max(models, key=lambda each: len(each.camera.names))
        weights = self.observations.weights[self.inliers]
        noise = float((self.residuals[self.inliers] * weights[:, None]).square().mean() / weights.square().median())
        fullest = int(self.observations.present.sum(1).argmax())
        points = self.observations.target_points.detach()[fullest, self.observations.present[fullest]]
        scaled, pixels = richest.covariance / max(noise, 1e-300), lit_pixels(camera, anchors)
        return next_views(
            camera, richest.camera, scaled, points, self.poses, anchors, pixels, whole_number("count", count, 0)
        )

    def parameters(self) -> dict[str, float]:
        """Every shared parameter by name: the camera's, the pupil's, then the target shape's."""
        values = self.camera.values()
        for part in (self.pupil, self.target_shape):
            if part is not None:
                values |= zip(part.names, part.coefficients.tolist())
        return values

    @torch.no_grad()
    def verdict(self) -> list[str]:
        """In plain words: how good the camera is, which distance it is for, and whether OpenCV can hold it."""
        basis = (
            "That allows for the other models that fit as well." if self.rivals else "That is if the model is right."
        )
        distance = distance_sentence(self.camera, self.pupil, self._near_points()[self.inliers])
        return [f"{self.accuracy()} {basis}", distance, opencv_sentence(self.camera)]

    def headline(self) -> str:
        left_out = {"unseen": self.observations.unseen_count, "rejected": len(self.outliers)}
        extras = [f"{count:,} {kind}" for kind, count in left_out.items() if count]
        points = counted(int(self.inliers.sum()), "point") + (f" ({', '.join(extras)})" if extras else "")
        return (
            f"{self.model}: RMS {self.rms:.4f} px, J {self.sse:.4f}, from {counted(len(self.poses), 'view')} and "
            f"{points}"
        )

    def summary(self, truth: Camera | None = None) -> str:
        """A few lines for a person. With a known ``truth``, its values stand beside the fitted ones."""
        values = {n: v for n, v in self.camera.values().items() if n != "skew" or v or self.std[n]}
        if len(values) > MAX_LISTED:
            values = {name: value for name, value in values.items() if name not in self.camera.distortion.names}
        if self.pupil is not None:
            values |= zip(self.pupil.names, self.pupil.coefficients.tolist())
        comparable = truth is not None and truth.projection.kind == self.camera.projection.kind
        known = {} if truth is None else {n: v for n, v in truth.values().items() if comparable or n in ("cx", "cy")}
        width = max(map(len, values))
        lines = [self.headline()]
        for name, value in values.items():
            spread = f"+- {self.std[name]:<9.2g}" if self.std[name] else "fixed".ljust(12)
            beside = f" truth {known[name]:.6g}" if name in known else ""
            lines.append(f"  {name:<{width}} {value:12.6g} {spread}{beside}".rstrip())
        messages = (*self.verdict(), *self.notes, *(f"Warning: {warning}" for warning in self.warnings))
        return "\n".join([*lines, *map(wrapped, messages)])

    def __repr__(self) -> str:
        return f"Calibration({self.headline()}, {counted(len(self.warnings), 'warning')})"
