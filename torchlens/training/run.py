"""A fit that goes an epoch at a time, and can be stored and resumed. It needs no Lightning."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchlens.calibration.choice import model_like
from torchlens.errors import CalibrationError
from torchlens.files import PathLike
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.solver import INITIAL_DAMPING, Fit, LevenbergMarquardt, Problem, State, solve
from torchlens.training import checkpoints
from torchlens.training.whitening import Whitening

# A solver that is still going after this many steps was not stopped early: it needs another start.
GIVE_UP = 100
# Costs that differ by more than this share are of different optima.
ANOTHER_OPTIMUM = 1e-3


class Progress(NamedTuple):
    """How far a run has come. Checkpoints hold it as a tensor, in this order."""

    damping: float = INITIAL_DAMPING
    refused: float = False  # the solver's last step
    converged: float = False
    steps: float = 0
    loss: float = math.inf  # a gradient optimiser's last


class Run(nn.Module):
    """The state of a fit, the solver's epoch, and the result.

    Args:
        afar: Start before any fit, and not where the choice of model and of outliers ended.
    """

    shared: Tensor
    rotation: Tensor
    translation: Tensor
    progress: Tensor

    def __init__(self, subject: Any, method: str, afar: bool) -> None:
        super().__init__()
        subject.begin()
        self.subject, self.method = subject, method
        self.plan, (problem, state), self.validation = subject.plan, subject.start, subject.validation
        cost = problem.normal(state).cost
        # A gradient optimiser cannot keep a lens from folding, and nothing can start from an infinite cost.
        if (method != "lm" and subject.monotonic) or not cost.isfinite():
            fit = subject.settle(LevenbergMarquardt(problem, state).run(GIVE_UP))
            problem, state, cost, afar = fit.problem, fit.state, fit.normal.cost, False
        self.problem: Problem = problem
        self.prepared, self.prepared_cost = state, float(cost)
        far = subject.afar() if afar else state
        self.is_afar = far is not state and bool(problem.normal(far).cost.isfinite())
        state = far if self.is_afar else state
        for name, value in state._asdict().items():
            self.register_buffer(name, value.clone())
        self.register_buffer("progress", state.shared.new_tensor(Progress()))
        self.offsets = Whitening(problem, state)
        self._solver: LevenbergMarquardt | None = None
        self.fingerprint = checkpoints.fingerprint(problem, subject.models, method)

    def _progress(self) -> Progress:
        return Progress(*self.progress.tolist())

    def _advance(self, **changes: float) -> None:
        self.progress.copy_(self.progress.new_tensor(self._progress()._replace(**changes)))

    def _on_device(self, tensor: Tensor) -> Problem:
        if self.problem.views.u.device != tensor.device:
            self.problem = self.problem.to(tensor.device)
        return self.problem

    def _state(self) -> State:
        return self.offsets(self._on_device(self.shared), State(self.shared, self.rotation, self.translation))

    def _fitted(self) -> Camera | Rig:
        state = self._state()
        return self.subject.fitted(self.problem, state.shared)

    def _sum(self, tensor: Tensor) -> Tensor:
        """Over the processes."""
        return tensor

    def camera(self) -> Camera:
        """The camera now, with its graph."""
        if not isinstance(camera := self._fitted(), Camera):
            raise CalibrationError("This module fits a rig. Use module.rig().")
        return camera

    def rig(self) -> Rig:
        """The rig now, with its graph."""
        if not isinstance(rig := self._fitted(), Rig):
            raise CalibrationError("This module fits one camera. Use module.camera().")
        return rig

    def poses(self) -> Poses:
        """The poses now, with their graph."""
        state = self._state()
        return Poses(*self.problem.pose_vectors(state))

    @torch.no_grad()
    def _solver_epoch(self, mine: Tensor) -> tuple[Tensor, bool]:
        if self._solver is None:
            whole = self._on_device(self.shared)
            state = State(self.shared, self.rotation, self.translation).views(mine)
            problem = whole.only(mine).but(reduce=self._sum)
            self._solver = LevenbergMarquardt(problem, state._replace(shared=self.shared.clone()))
            saved = self._progress()
            self._solver.damping, self._solver.refused = np.array([saved.damping]), np.array([bool(saved.refused)])
            self._solver.iterations = int(saved.steps)
        solver: LevenbergMarquardt = self._solver
        solver.step()
        self.shared.copy_(solver.state.shared)
        for whole_poses, part in zip((self.rotation, self.translation), solver.state[1:]):
            whole_poses.copy_(self._sum(torch.zeros_like(whole_poses).index_copy_(1, mine, part)))
        self._advance(
            damping=solver.damping.item(),
            refused=solver.refused.item(),
            converged=solver.converged.item(),
            steps=solver.iterations,
        )
        return solver.normal.cost, not solver.active.any()

    @torch.no_grad()
    def _rms(self) -> Tensor:
        errors = (
            self.problem.errors(self._state())
            if self._solver is None
            else self._solver.problem.errors(self._solver.state)
        )
        squared = errors.square().sum()
        return (
            (squared if self._solver is None else self._sum(squared)) / self.problem.views.weight.square().sum()
        ).sqrt()

    def _training_metrics(self, loss: Tensor) -> dict[str, Tensor]:
        return {"loss": loss, "rms": self._rms(), **self.subject.logged(self.problem, self._state().shared.detach())}

    @torch.no_grad()
    def _validation_metrics(self) -> dict[str, Tensor]:
        shared = self._state().shared
        errors = self.subject.held_out_errors(self.problem, shared, self.validation)
        return {"val_rms": errors.square().mean().sqrt(), "val_median": errors.median()}

    @torch.no_grad()
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.mark(checkpoint, self.fingerprint, self._fitted())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.require_same_run(checkpoint, self.fingerprint)
        layout = self.problem.layout
        stored, wanted = layout.named(checkpoint["state_dict"]["shared"]), layout.named(self.prepared.shared)
        for name in [name for name in self.subject.given if name in wanted]:
            if not layout.is_free(name) and not math.isclose(stored[name], wanted[name], rel_tol=1e-9, abs_tol=1e-12):
                raise CalibrationError(
                    f"The checkpoint holds {name} at {stored[name]:.10g}, not at {wanted[name]:.10g}. Resume with the "
                    "settings that made it, or start a new run."
                )

    def _has_converged(self, fit: Fit) -> bool:
        return bool(self._progress().converged)

    @torch.no_grad()
    def result(self) -> Any:
        """The calibration so far. If the solver has converged, it gets ``calibrate``'s last checks too."""
        state = State(*(part.to(self.prepared.shared.device) for part in self._state()))
        fit, steps = LevenbergMarquardt(self._on_device(state.shared), state).fit(), int(self._progress().steps)
        done, notes = self._has_converged(fit), []
        fit = fit._replace(converged=torch.tensor([done]), iterations=steps)
        if self.method == "lm" and (done or steps >= GIVE_UP):
            # From afar the loop can end in a worse optimum than the one that was found on the way to it.
            other = solve(self.problem, self.prepared) if self.is_afar else fit
            if fit.cost > (1 + ANOTHER_OPTIMUM) * other.cost + 1e-12:
                notes.append(f"The loop ended at a cost of {fit.cost:.6g}, so the solver's own start gave this result.")
            if other.cost <= (1 + 1e-9) * fit.cost + 1e-12:
                fit = other._replace(iterations=steps)
            fit = self.subject.settle(fit)
        self._last_fit = fit
        result = self.subject.conclude(fit)
        result.notes += notes
        return result

    @torch.no_grad()
    def held_out_error(self) -> float | None:
        """Of the last :meth:`result`, as an RMS in pixels: on the held-out views, or for one camera by four folds."""
        if self.validation is None:
            return self.subject.cross_validated(self._last_fit)
        return float(self.subject.errors.square().mean().sqrt())


AnyRun = TypeVar("AnyRun", bound=Run)


def run_for(resume: PathLike | None, build: Callable[..., AnyRun], model: Any, **options: Any) -> AnyRun:
    """``build(model, **options)``. If ``auto`` chose otherwise when the checkpoint was made, that choice stands."""
    stored, fingerprint = (None, None) if resume is None else checkpoints.read(resume)
    run = build(model, **options)
    if isinstance(stored, Camera) and fingerprint != run.fingerprint and getattr(run.plan, "automatic", False):
        decided = {name: options.get(name) or False for name in ("target_warp", "pupil")}
        return build(model_like(stored) or model, **options | decided)
    return run
