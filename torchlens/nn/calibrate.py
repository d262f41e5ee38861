"""Calibration as a layer."""

from collections.abc import Iterable

import torch
from torch import nn

from torchlens import calibration
from torchlens.calibration import Calibration, CalibrationOptions, Initial, Job, ModelLike, TargetWarp, Uncertainty
from torchlens.data.observations import Observations
from torchlens.errors import checks_keywords
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.numerics import modes
from torchlens.solver import differentiable_state


class Calibrate(nn.Module):
    """Calibration as a layer, which passes gradients from the optimal camera and poses back to the detections.

    Build the ``Observations`` from tensors that have a graph: image points, weights or target points. The gradients are
    those of the optimum, by the implicit function theorem, and outliers get none. ``layer.result`` is the last full
    result. ``calibrate`` describes the options in full.

    Args:
        model: A name from ``tl.models.NAMES``, a ``Model`` with options, or your own ``Distortion``.
        robust: Reject outliers and wrong views.
        skew: Fit the skew of the pixel grid.
        square_pixels: Keep fx equal to fy.
        target_warp: Fit the board deformation, and with ``"points"`` also an offset for each point.
        pupil: Let the entrance pupil move along the axis.
        monotonic: Keep the distortion monotonic in the whole image.
        fixed: The names of the parameters that are not fitted.
        initial: Values to start from, by name or as a camera.
        outlier_threshold: The reprojection error, in pixels, above which a point is an outlier.
        max_iterations: The most iterations of the final bundle adjustment.
        uncertainty: ``"auto"`` uses a jackknife over views, and ``"noise"`` assumes independent errors.
        rolling_shutter: Fit the sensor's readout time. With None, the data decides.

    Examples:
        >>> seen = tl.VirtualCamera(tl.Camera.from_model("ma4", (640, 480), fx=500, k1=-0.2)).observe(0.2)
        >>> corners = seen.image_points.clone().requires_grad_()  # In place of a detector's output.
        >>> camera, poses = tl.nn.Calibrate("ma4")(tl.Observations(seen.target_points, corners, (640, 480)))
        >>> camera.focal.sum().backward()
        >>> corners.grad.shape
        torch.Size([15, 54, 2])
    """

    @checks_keywords
    def __init__(
        self,
        model: ModelLike = "brown",
        *,
        robust: bool = False,
        skew: bool = False,
        square_pixels: bool = False,
        target_warp: TargetWarp = None,
        pupil: bool | None = None,
        monotonic: bool = False,
        fixed: Iterable[str] = (),
        initial: Initial = None,
        outlier_threshold: float | None = None,
        max_iterations: int | None = None,
        uncertainty: Uncertainty = "auto",
        rolling_shutter: bool | None = None,
    ) -> None:
        super().__init__()
        self.options = dict(vars(CalibrationOptions.from_arguments(locals())))
        del self.options["model"]
        self.model = model if isinstance(model, str) else calibration.as_model(model)
        self.result: Calibration | None = None

    def forward(self, observations: Observations) -> tuple[Camera, Poses]:
        """Calibrate, and keep the graph.

        Args:
            observations: The views, whose pixels, weights or target points may have a graph.

        Returns:
            The optimal camera, and the target's pose in each view.
        """
        with modes.full_precision(observations.weights):
            options = CalibrationOptions(self.model, **self.options)
            job = calibration.prepare(Job.for_camera(observations, options))
            result, fit = calibration.finish(job, calibration.bundle_adjust(job))
            used = job.first.observations
            result.observations = used.detach()
            self.result = calibration.emit_warnings(result, stacklevel=3)
            if torch.is_inference_mode_enabled():
                return result.camera, result.poses
            # This also takes the optimum to its last digits, so it is done even if no gradient is wanted.
            state = differentiable_state(fit, used, job.first.unit_weight)
            if not modes.differentiating(used.image_points, used.weights, used.target_points):
                state = state.map(torch.Tensor.detach)
            return fit.problem.camera_at(state.shared[0]), Poses(*fit.problem.target_poses(state).to_vectors())
