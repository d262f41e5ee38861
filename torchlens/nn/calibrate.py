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
    """Takes observations and returns the optimal camera and poses, with gradients back to the detections.

    Build the ``Observations`` from tensors that have a graph: image points, weights or target points. The gradients
    are those of the optimum, by the implicit function theorem, and outliers get none. The arguments are those of
    ``calibrate``, and ``layer.result`` is the last full result.

    Args:
        model: As in ``calibrate``.
        robust: As in ``calibrate``.
        skew: As in ``calibrate``.
        square_pixels: As in ``calibrate``.
        target_warp: As in ``calibrate``.
        pupil: As in ``calibrate``.
        monotonic: As in ``calibrate``.
        fixed: As in ``calibrate``.
        initial: As in ``calibrate``.
        outlier_threshold: As in ``calibrate``.
        max_iterations: As in ``calibrate``.
        uncertainty: As in ``calibrate``.
        rolling_shutter: As in ``calibrate``.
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
