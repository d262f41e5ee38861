"""What the loop needs to know of the thing that it fits: one camera, or a rig."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from torchlens import calibration
from torchlens.calibration import Calibration, Plan, RigCalibration, choice, rigs
from torchlens.data.observations import Observations
from torchlens.errors import counted
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.solver import Fit, Problem, RigProblem, State, Views
from torchlens.training.split import Split

LOGGED = ("fx", "fy", "cx", "cy")


def _scored(errors: Tensor, count: int, noun: str) -> str:
    views = counted(count, f"held-out {noun}")
    return f"On {views}: RMS {errors.square().mean().sqrt():.4f} px, median {errors.median():.4f} px."


class OneCamera:
    def __init__(self, data: Split, model: Any, options: Mapping[str, Any]) -> None:
        plan = Plan.of(data.training, model, **options)
        self.plan, self.validation = plan.but(skipped={**plan.skipped, **data.skipped}), data.validation

    def quickly(self) -> AbstractContextManager[None]:
        return calibration.quickly(self.plan)

    def begin(self) -> None:
        """Choose the model and find the outliers, which leaves ``start`` near the optimum."""
        self.plan, self.start = calibration.begin(self.plan)
        self.models, options = self.plan.setup.model, self.plan.setup.options
        self.monotonic, self.given = options.monotonic, [*options.fixed, "skew"]

    def afar(self) -> State:
        return calibration.from_afar(self.plan, self.start)

    def cross_validated(self, fit: Fit) -> float | None:
        return choice.rms(choice.held_out(fit), fit.problem.views)

    def settle(self, fit: Fit) -> Fit:
        return calibration.settle(self.plan, fit)[0]

    def fitted(self, problem: Problem, shared: Tensor) -> Camera:
        return problem.camera_at(shared[0])

    def logged(self, problem: Problem, shared: Tensor) -> dict[str, Tensor]:
        return dict(zip(LOGGED, problem.layout.take(shared[0], *LOGGED)))

    def held_out_errors(self, problem: Problem, shared: Tensor, views: Observations) -> Tensor:
        problem = problem.but(views=Views.of(views).to(shared.device))
        return calibration.pose_errors(problem, shared, views.seen.to(shared.device))

    def conclude(self, fit: Fit) -> Calibration:
        result = calibration.conclude(self.plan, fit)
        if self.validation is not None:
            self.errors = calibration.evaluate(result, self.validation)
            result.notes.append(_scored(self.errors, len(self.validation), "view"))
        return result


class SeveralCameras:
    def __init__(self, data: Split, model: Any, options: Mapping[str, Any]) -> None:
        self.plan = rigs.RigPlan.of(data.training, model, data.instants, **options)
        self.validation, self.instants = data.validation, data.instants

    def quickly(self) -> AbstractContextManager[None]:
        return rigs.quickly_rig(self.plan)

    def begin(self) -> None:
        self.plan, self.start = rigs.begin_rig(self.plan)
        setups = {name: plan.setup for name, plan in self.plan.plans.items()}
        self.models = [each.model for each in setups.values()]
        self.monotonic = any(each.options.monotonic for each in setups.values())
        self.given = [f"{camera}.{name}" for camera, each in setups.items() for name in (*each.options.fixed, "skew")]

    def afar(self) -> State:
        return rigs.rig_from_afar(self.plan, self.start)

    def cross_validated(self, fit: Fit) -> float | None:
        return None

    def settle(self, fit: Fit) -> Fit:
        return rigs.settle_rig(self.plan, fit)

    def fitted(self, problem: Problem, shared: Tensor) -> Rig:
        assert isinstance(problem, RigProblem)
        cameras = [member.problem.camera_at(shared[0, member.values]) for member in problem.members]
        return Rig(dict(zip(self.plan.names, cameras)), Poses(*problem.mounts(shared[0]).split(3, 1)))

    def logged(self, problem: Problem, shared: Tensor) -> dict[str, Tensor]:
        assert isinstance(problem, RigProblem)
        names, focals = self.plan.names, [f"{name}.fx" for name in self.plan.names]
        lengths = torch.linalg.vector_norm(problem.mounts(shared[0])[1:, 3:], dim=1)
        baselines = {f"{name}.baseline": length for name, length in zip(names[1:], lengths)}
        return dict(zip(focals, problem.layout.take(shared[0], *focals))) | baselines

    def held_out_errors(self, problem: Problem, shared: Tensor, views: Mapping[str, Observations]) -> Tensor:
        assert isinstance(problem, RigProblem)
        return rigs.rig_errors(problem, shared, views, self.instants)

    def conclude(self, fit: Fit) -> RigCalibration:
        result = rigs.conclude_rig(self.plan, fit)
        if self.validation is not None:
            count = len({self.instants[name][view] for name, own in self.validation.items() for view in own.names})
            self.errors = self.held_out_errors(fit.problem, fit.state.shared, self.validation)
            result.notes.append(_scored(self.errors, count, "instant"))
        return result


def subject_of(data: Split, model: Any, options: Mapping[str, Any]) -> Any:
    return (SeveralCameras if data.is_rig else OneCamera)(data, model, options)
