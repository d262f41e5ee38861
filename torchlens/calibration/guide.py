"""A first calibration, through which photographs are looked at again, and which judges what is seen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlens.calibration import choice, pipeline
from torchlens.calibration.plan import Plan
from torchlens.calibration.screening import usable
from torchlens.calibration.setup import ModelLike
from torchlens.calibration.start import best_poses
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.solver import ROUGH, Fit, Problem, State, solve

# A view fits the camera if its RMS is within this many times that of the camera's own views.
FITS = 3.0
# One reading of a view is ruled out if another's squared error is lower by this share, and by this many variances.
RULED_OUT = (0.25, 25.0)


@dataclass(frozen=True)
class Guide:
    plan: Plan
    fit: Fit
    camera: Camera
    misfits: frozenset[str]  # views that fit no pose

    @classmethod
    def of(
        cls, observations: Observations, model: ModelLike, options: Mapping[str, Any], lens: ModelLike = "auto"
    ) -> "Guide | None":
        """By ``lens``, so that the points do not depend on the user's model, unless only that can work."""
        plain = {"robust": True, "target_warp": False, "pupil": False}
        for own_model, own_options in ((lens, plain), (model, {**options, **plain})):
            try:
                first = Plan.of(observations, own_model, **own_options)
                plan, fit, _ = pipeline.optimum(first)
            except CalibrationError:
                continue
            camera = fit.problem.camera_at(fit.state.shared[0].clone()).requires_grad_(False)
            return cls(plan, fit, camera, frozenset(plan.skipped.keys() - first.skipped.keys()))
        return None

    def _posed(self, observations: Observations) -> tuple[list[str], Problem, State]:
        observations, views, _ = usable(observations)
        problem = Problem.of(self.camera, views)
        return observations.names, problem, best_poses(problem, self.camera.vector()[None])

    def poses(self, observations: Observations) -> dict[str, Tensor]:
        """The ``(4, 4)`` pose of each view that can fix one."""
        names, problem, state = self._posed(observations)
        return dict(zip(names, Poses(*problem.views.pose_vectors(state)).matrices.detach()))

    def that_fit(self, readings: Observations) -> list[str]:
        """Of several readings of one photograph, those that fit the camera and that no other rules out."""
        try:
            names, problem, state = self._posed(readings)
        except CalibrationError:
            return []
        squared, count = problem.errors(state)[0].square().sum(-1), int(problem.views.weight[0, 0].sum())
        typical, best = self.fit.cost / float(self.fit.problem.views.weight.sum()), float(squared.min())
        if not best / count < FITS**2 * typical + 0.01:
            return []
        share, variances = RULED_OUT
        margin = max(share * best, variances * max(best / count, typical) / 2)
        return [name for name, own in zip(names, squared.tolist()) if own <= best + margin]

    def best_of(self, versions: Mapping[str, Observations], preferred: str) -> str:
        """Of several measurements of the guide's own points, the one with the lowest error on held-out views.

        The preferred one gives way only to one that is better by more than its standard error.
        """
        problem, names, scores = self.fit.problem, self.plan.observations.names, {}
        for version, observations in versions.items():
            own = observations[[observations.names.index(name) for name in names]]
            if not torch.equal(own.seen, self.plan.observations.seen):  # The guide is from an earlier look.
                return preferred
            u, v = own.image_points[None].unbind(-1)
            fit = solve(problem.but(views=problem.views._replace(u=u, v=v)), self.fit.state, ROUGH / 100, 20)
            scores[version] = (choice.held_out(fit) + 1e-12).log().nan_to_num(0.0, 0.0, 0.0)
        best = min(scores, key=lambda version: float(scores[version].mean()))
        gains = scores[preferred] - scores[best]
        return best if gains.mean() > gains.std() / math.sqrt(len(gains)) else preferred
