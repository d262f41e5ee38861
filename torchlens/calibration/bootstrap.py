"""The bootstrap calibration: a first camera, which guides the sub-pixel refinement and judges its results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch

from torchlens.calibration.initialization import solve_poses
from torchlens.calibration.job import CameraJob
from torchlens.calibration.model_selection import cross_validate
from torchlens.calibration.options import CalibrationOptions
from torchlens.calibration.screening import usable_views
from torchlens.calibration.single_camera import fit_alone
from torchlens.data.observations import Observations
from torchlens.errors import CalibrationError
from torchlens.geometry.camera import Camera
from torchlens.geometry.transforms import RigidTransform
from torchlens.solver import COARSE, Fit, Problem, State, solve


@dataclass(frozen=True)
class GuidedRefinementOptions:
    """Settings of the loop that alternates between calibrating and measuring.

    Attributes:
        new_point_share: New points improve the camera where it was worst. So if a round adds more than this share of
            points, there is another round.
        max_rounds: The most rounds.
        max_rms_ratio: A view fits the camera if its RMS error is within this many times that of the camera's own views.
        margin_share: One version of a view rules another out if its squared error is lower by this share.
        margin_variances: It must also be lower by this many noise variances.
    """

    new_point_share: float = 0.02
    max_rounds: int = 3
    max_rms_ratio: float = 3.0
    margin_share: float = 0.25
    margin_variances: float = 25.0


GUIDED_REFINEMENT = GuidedRefinementOptions()


@dataclass(frozen=True)
class BootstrapCalibration:
    job: CameraJob
    fit: Fit
    camera: Camera
    rejected_views: frozenset[str]  # those that fit no pose

    @classmethod
    def create(cls, observations: Observations, user: CalibrationOptions) -> "BootstrapCalibration | None":
        """Calibrate with one flexible model, so that the points do not depend on the user's options.

        Those are used only if that fails.
        """
        for options in (CalibrationOptions(), user):
            try:
                first = CameraJob.create(
                    observations,
                    replace(
                        options,
                        robust=True,
                        target_warp=False,
                        pupil=False,
                        outlier_threshold=None,
                        rolling_shutter=False,
                    ),
                )
                job, fit = fit_alone(replace(first, selects_model=False))
            except CalibrationError:
                continue
            camera = fit.problem.camera_at(fit.state.shared[0].clone()).requires_grad_(False)
            return cls(job, fit, camera, frozenset(job.skipped.keys() - first.skipped.keys()))
        return None

    def _solve_poses(self, observations: Observations) -> tuple[list[str], Problem, State]:
        observations, views, _ = usable_views(observations)
        problem = Problem.for_camera(self.camera, views)
        return observations.names, problem, solve_poses(problem, self.camera.vector()[None])

    def poses(self, observations: Observations) -> dict[str, RigidTransform]:
        """Return the pose of each view that can determine one."""
        names, problem, state = self._solve_poses(observations)
        poses = problem.target_poses(state)
        return {name: poses[index] for index, name in enumerate(names)}

    def plausible_views(self, versions: Observations) -> list[str]:
        """Return those versions of one photograph's points that fit the camera and that no other rules out."""
        try:
            names, problem, state = self._solve_poses(versions)
        except CalibrationError:
            return []
        options = GUIDED_REFINEMENT
        squares = problem.errors(state)[0].square().sum(-1)
        best = float(squares.min())
        mean_square = best / int(problem.views.weight[0, 0].sum())
        typical = self.fit.cost / float(self.fit.problem.views.weight.sum())
        if not mean_square < options.max_rms_ratio**2 * typical + 0.01:
            return []
        margin = max(options.margin_share * best, options.margin_variances * max(mean_square, typical) / 2)
        return [name for name, square in zip(names, squares.tolist()) if square <= best + margin]

    def best_window(self, versions: Mapping[str, Observations], preferred: str) -> str:
        """Of several measurements of this calibration's points, return the one with the lowest cross-validated error.

        The preferred one is kept unless another is better by more than the standard error.
        """
        problem = self.fit.problem
        scores = {}
        for window, observations in versions.items():
            same_views = observations[[observations.names.index(name) for name in self.job.observations.names]]
            if not torch.equal(
                same_views.seen, self.job.observations.seen
            ):  # This calibration is from an earlier round.
                return preferred
            u, v = same_views.image_points[None].unbind(-1)
            fit = solve(problem.replace(views=problem.views._replace(u=u, v=v)), self.fit.state, COARSE / 100, 20)
            scores[window] = (cross_validate(fit) + 1e-12).log().nan_to_num(0.0, 0.0, 0.0)
        best = min(scores, key=lambda window: float(scores[window].mean()))
        gains = scores[preferred] - scores[best]
        return best if gains.mean() > gains.std() / math.sqrt(len(gains)) else preferred
