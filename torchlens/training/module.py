"""The LightningModule."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.geometry.camera import Camera
from torchlens.geometry.poses import Poses
from torchlens.geometry.rig import Rig
from torchlens.solver import INITIAL_DAMPING, LevenbergMarquardt, Problem, State, propose
from torchlens.training import checkpoints
from torchlens.training.data import CalibrationData
from torchlens.training.subjects import OneCamera, SeveralCameras
from torchlens.training.whitening import Whitening

# The learning rate and the steps per epoch.
OPTIMIZERS = {"lm": (0.0, 1), "lbfgs": (1.0, 20), "adam": (0.02, 50)}
# A gradient optimiser is done when an epoch changes the loss by less than this share.
STALLED = 1e-9
# It has converged if a step of the solver could not lower the cost by more than this share.
NEAR_ENOUGH = 1e-3
# A solver that is still going after this many steps was not stopped early: it needs another start.
GIVE_UP = 100


class Progress(NamedTuple):
    """How far a run has come. Checkpoints hold it as a tensor, in this order."""

    damping: float = INITIAL_DAMPING
    refused: float = False  # the solver's last step
    converged: float = False
    steps: float = 0
    loss: float = math.inf  # a gradient optimiser's last


class _SolverStep(torch.optim.Optimizer):
    """Lets Lightning count the solver's steps. The closure does the work."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure and closure()


class CalibrationModule(pl.LightningModule):
    """Optimises intrinsics, extrinsics and distortion together, from the same start as ``calibrate``.

    Args:
        optimizer: ``"lm"`` takes one step of the solver per epoch. ``"lbfgs"`` and ``"adam"`` minimise
            :meth:`loss`, which a subclass may override.
        lr: In whitened coordinates, where the optimum is about 1 away. Adam's halves when it stalls.
        steps: Of a gradient optimiser, per epoch.
        options: ``calibrate``'s, or for a rig ``calibrate_rig``'s. Choosing a model and rejecting outliers are
            done here, once.
    """

    shared: Tensor
    rotation: Tensor
    translation: Tensor
    progress: Tensor

    def __init__(
        self,
        data: CalibrationData,
        model: Any = "auto",
        optimizer: str = "lm",
        *,
        lr: float | None = None,
        steps: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if optimizer not in OPTIMIZERS:
            raise unknown("optimizer", optimizer, OPTIMIZERS)
        self.own_loss = type(self).loss is not CalibrationModule.loss
        if optimizer == "lm" and self.own_loss:
            raise CalibrationError(
                "optimizer='lm' minimises squared errors only. Use 'lbfgs' or 'adam' with your own loss."
            )
        self.automatic_optimization = False
        self.method, self.lr, self.steps = (
            optimizer,
            lr or OPTIMIZERS[optimizer][0],
            steps or OPTIMIZERS[optimizer][1],
        )
        self.subject: Any = (SeveralCameras if data.is_rig else OneCamera)(data, model, options)
        self.plan, (problem, state), self.validation = self.subject.plan, self.subject.start, data.validation
        # A gradient optimiser cannot keep a lens from folding, and nothing can start from an infinite cost.
        constrained = optimizer != "lm" and self.subject.monotonic
        if constrained or not problem.normal(state).cost.isfinite():
            fit = self.subject.settle(LevenbergMarquardt(problem, state).run(GIVE_UP))
            problem, state = fit.problem, fit.state
        self.problem: Problem = problem
        for name, value in state._asdict().items():
            self.register_buffer(name, value.clone())
        self.register_buffer("progress", state.shared.new_tensor(Progress()))
        self.offsets = Whitening(problem, state)
        self._solver: LevenbergMarquardt | None = None
        self.fingerprint = checkpoints.fingerprint(problem, self.subject.models, optimizer)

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

    def loss(self, residuals: Tensor) -> Tensor:
        """Of weighted pixel errors ``(V, N, 2)``, which are zero for unused points. Under DDP, it is summed."""
        return residuals.square().sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.method == "lbfgs":
            tolerances: dict[str, Any] = {"tolerance_grad": 1e-12, "tolerance_change": 1e-15}
            return torch.optim.LBFGS(
                self.parameters(), self.lr, self.steps, line_search_fn="strong_wolfe", **tolerances
            )
        return torch.optim.Adam(self.parameters(), self.lr) if self.method == "adam" else _SolverStep(self.parameters())

    def _sum(self, tensor: Tensor) -> Tensor:
        return tensor if self.trainer.world_size == 1 else self.trainer.strategy.reduce(tensor.clone(), reduce_op="sum")

    def on_fit_start(self) -> None:
        if self.validation is None:
            self.trainer.limit_val_batches = 0
        self._solver = None

    def on_fit_end(self) -> None:
        self._solver = None

    def training_step(self, batch: Tensor, batch_idx: int) -> None:
        mine = batch[batch < self.rotation.shape[1]]  # Wholly bad views are gone by now.
        cost, done = (self._solver_epoch if self.method == "lm" else self._gradient_epoch)(mine)
        values = self.subject.logged(self.problem, self._state().shared.detach())
        self._record({"loss": cost, "rms": self._rms(), **values})
        self.trainer.should_stop = self.trainer.should_stop or done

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

    def _record(self, metrics: dict[str, Tensor]) -> None:
        for name, value in metrics.items():
            self.log(
                name,
                value.reshape(()),
                prog_bar=name.endswith("rms"),
                batch_size=1,
                sync_dist=True,
                logger=self.logger is not None,
            )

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
        self._optimizer().step(closure=lambda: solver.step() and None)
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

    def _optimizer(self) -> Any:
        return self.optimizers()

    def _gradient_epoch(self, mine: Tensor) -> tuple[Tensor, bool]:
        whole, optimizer = self._on_device(self.shared), self._optimizer()
        problem, latest = whole.only(mine), []

        def closure() -> Tensor:
            optimizer.zero_grad()
            state = self._state()
            loss = self.loss(problem.residuals(state.views(mine))[0] * problem.views.weight[0, ..., None])
            loss = loss + problem.penalty_cost(state.shared).sum() / self.trainer.world_size
            # Gradients are summed by hand, with the loss, since a line search needs the same loss everywhere.
            for parameter, gradient in zip(
                self.parameters(), torch.autograd.grad(loss, list(self.parameters()), materialize_grads=True)
            ):
                parameter.grad = self._sum(gradient) / self.offsets.unit
            latest.append(self._sum(loss.detach()))
            return latest[-1] / self.offsets.unit

        for _ in range(self.steps if self.method == "adam" else 1):
            optimizer.step(closure=closure)
        loss, before = latest[-1], self._progress().loss
        if not loss.isfinite():
            raise CalibrationError(f"The loss is not finite under {self.method}. Lower lr, or use optimizer=lm.")
        if self.method == "adam" and loss > before * (1 - 1e-3):
            optimizer.param_groups[0]["lr"] /= 2
        done = bool(abs(before - loss) <= STALLED * abs(loss) + 1e-20)
        self._advance(converged=done, steps=self._progress().steps + self.steps, loss=float(loss))
        return loss, done

    @torch.no_grad()
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        shared = self._state().shared
        errors = self.subject.held_out_errors(self.problem, shared, batch)
        self._record({"val_rms": errors.square().mean().sqrt(), "val_median": errors.median()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with torch.no_grad():
            checkpoints.mark(checkpoint, self.fingerprint, self._fitted())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.require_same_run(checkpoint, self.fingerprint)

    @torch.no_grad()
    def result(self) -> Any:
        """The calibration so far. If the solver has converged, it gets ``calibrate``'s last checks too."""
        state = State(*(part.to(self.subject.start.state.shared.device) for part in self._state()))
        solver = LevenbergMarquardt(self._on_device(state.shared), state)
        done, steps = bool(self._progress().converged), int(self._progress().steps)
        if self.method != "lm" and not self.own_loss:
            done = bool(
                propose(solver.problem, solver.normal, state.shared.new_tensor([INITIAL_DAMPING]), state.shared)[2]
                <= NEAR_ENOUGH * solver.normal.cost + 1e-12
            )
        fit = solver.fit()._replace(converged=torch.tensor([done]), iterations=steps)
        is_final = self.method == "lm" and (done or steps >= GIVE_UP)
        return self.subject.conclude(self.subject.settle(fit) if is_final else fit)
