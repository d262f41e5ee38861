"""What a calibration gives back."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchlens.calibration.target_shape import TargetShape
from torchlens.calibration.trust import projection_uncertainty
from torchlens.data.observations import Observations
from torchlens.detection import Photograph
from torchlens.errors import counted
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses

MAX_ANCHORS = 4000
MAX_LISTED = 32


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
        std: The standard deviation of each shared parameter; zero if it was fixed.
        covariance: In the order of ``std``.
        skipped: The views left out, and why.
        warnings: Doubts, each with what to do.
        notes: Facts that are no cause for doubt, such as why the model was chosen.
        photographs: From ``calibrate_photos``: each one small, with its points, for the report.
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
        too; the rotation is the one that best aligns the observed points. This covers noise only,
        not a model that is wrong for the lens. By default, the pixels are a 64 x 48 grid.
        """
        anchors = self.observations.image_points.detach()[self.inliers]
        size = len(self.camera.names)
        pixels = self.camera.pixel_grid(64, 48) if pixels is None else pixels
        sample = anchors[:: math.ceil(len(anchors) / MAX_ANCHORS)]
        return projection_uncertainty(self.camera, self.covariance[:size, :size], sample, pixels)

    def parameters(self) -> dict[str, float]:
        """Every shared parameter by name: the camera's, then the target shape's."""
        shape = self.target_shape
        return self.camera.values() | ({} if shape is None else dict(zip(shape.names, shape.coefficients.tolist())))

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
        comparable = truth is not None and truth.projection.kind == self.camera.projection.kind
        known = {} if truth is None else {n: v for n, v in truth.values().items() if comparable or n in ("cx", "cy")}
        width = max(map(len, values))
        lines = [self.headline()]
        for name, value in values.items():
            spread = f"+- {self.std[name]:<9.2g}" if self.std[name] else "fixed".ljust(12)
            beside = f" truth {known[name]:.6g}" if name in known else ""
            lines.append(f"  {name:<{width}} {value:12.6g} {spread}{beside}".rstrip())
        for message in (*self.notes, *(f"Warning: {warning}" for warning in self.warnings)):
            lines.append(
                textwrap.fill(message, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Calibration({self.headline()}, {counted(len(self.warnings), 'warning')})"
