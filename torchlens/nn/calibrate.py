"""Calibration as a layer."""

from typing import Any

import torch
from torch import nn

from torchlens.calibration import Calibration, ModelLike, Plan, announce, as_model, begin, conclude, settle
from torchlens.data.observations import Observations
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.numerics import modes
from torchlens.solver import State, differentiable_state, solve


class Calibrate(nn.Module):
    """Observations in, the optimal camera and poses out, with gradients back to the detections.

    Build the ``Observations`` from tensors that have a graph: image points, weights or target points.
    Gradients are those of the optimum, not of the solver's path; rejected points get none. The
    arguments are ``calibrate``'s, and ``layer.result`` is the last full result.
    """

    def __init__(self, model: ModelLike = "brown", *, robust: bool = False, **options: Any) -> None:
        super().__init__()
        self.model = model if isinstance(model, str) else as_model(model)
        self.options = {"robust": robust, **options}
        self.result: Calibration | None = None

    def forward(self, observations: Observations) -> tuple[Camera, Poses]:
        with modes.full_precision(observations.weights):
            plan, start = begin(Plan.of(observations, self.model, **self.options))
            fit, folds = settle(plan, solve(*start))
            self.result, used = announce(conclude(plan, fit, folds)), plan.observations
            self.result.observations = used.detach()
            if torch.is_inference_mode_enabled():
                return self.result.camera, self.result.poses
            # This also takes the optimum to its last digits, so it is done even if no gradient is wanted.
            state = differentiable_state(fit, used)
            if not modes.differentiating(used.image_points, used.weights, used.target_points):
                state = State(*(part.detach() for part in state))
            return fit.problem.camera_at(state.shared[0]), Poses(*fit.problem.views.pose_vectors(state))
