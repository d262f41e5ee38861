"""The LightningModule."""

from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchlens.errors import CalibrationError, unknown
from torchlens.models.coefficients import positive_number, whole_number
from torchlens.solver import INITIAL_DAMPING, Fit, LevenbergMarquardt, State, propose
from torchlens.training import reuse
from torchlens.training.data import CalibrationData
from torchlens.training.run import ANOTHER_OPTIMUM, Run
from torchlens.training.subjects import subject_of
from torchlens.training.whitening import Whitening

# The learning rate and the steps per epoch.
OPTIMIZERS = {"lm": (0.0, 1), "lbfgs": (1.0, 20), "adam": (0.02, 50)}
# A gradient optimiser is done when an epoch changes the loss by less than this share.
STALLED = 1e-9
# It has converged if a step of the solver could not lower the cost by more than this share.
NEAR_ENOUGH = 1e-3
# The coordinates are whitened anew when the cost has fallen by this factor. An epoch that raises it by that is undone.
FAR = 2.0
# The loss that an optimiser is shown where a point has no pixel, in units of the cost where it was whitened.
WALL = 1e3


class _SolverStep(torch.optim.Optimizer):
    """Lets Lightning count the solver's steps. The closure does the work."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure and closure()


class CalibrationModule(Run, pl.LightningModule):
    """Optimises intrinsics, extrinsics and distortion together, from ``initial`` or else from the closed-form start.

    Args:
        optimizer: ``"lm"`` takes one step of the solver per epoch. ``"lbfgs"`` and ``"adam"`` minimise
            :meth:`loss`, which a subclass may override.
        lr: In whitened coordinates, where the optimum is about 1 away. With no scheduler, Adam's halves when it stalls.
        steps: Of a gradient optimiser, per epoch.
        scheduler: Makes a learning rate scheduler from the optimiser. It takes a step each epoch.
        options: ``calibrate``'s, or for a rig ``calibrate_rig``'s. Choosing a model and rejecting outliers are
            done here, once.
    """

    def __init__(
        self,
        data: CalibrationData,
        model: Any = "auto",
        optimizer: str = "lm",
        *,
        lr: float | None = None,
        steps: int | None = None,
        scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
        **options: Any,
    ) -> None:
        if optimizer not in OPTIMIZERS:
            raise unknown("optimizer", optimizer, OPTIMIZERS)
        own_loss = type(self).loss is not CalibrationModule.loss
        if optimizer == "lm" and own_loss:
            raise CalibrationError(
                "optimizer='lm' minimises squared errors only. Use 'lbfgs' or 'adam' with your own loss."
            )
        if optimizer == "lm" and scheduler is not None:
            raise CalibrationError("optimizer='lm' has no learning rate to schedule. Use 'lbfgs' or 'adam'.")
        lr = positive_number("lr", lr) if lr else OPTIMIZERS[optimizer][0]
        steps = whole_number("steps", steps, 1, 10**9) if steps else OPTIMIZERS[optimizer][1]
        super().__init__(subject_of(data, model, options), optimizer, afar=True)
        self.own_loss, self.lr, self.steps, self.scheduler = own_loss, lr, steps, scheduler
        self.automatic_optimization = False

    def loss(self, residuals: Tensor) -> Tensor:
        """Of weighted pixel errors ``(V, N, 2)``, which are zero for unused points. Under DDP, it is summed."""
        return residuals.square().sum()

    def configure_optimizers(self) -> Any:
        if self.method == "lm":
            return _SolverStep(self.parameters())
        optimizer: torch.optim.Optimizer
        if self.method == "lbfgs":
            tolerances: dict[str, Any] = {"tolerance_grad": 1e-12, "tolerance_change": 1e-15}
            optimizer = torch.optim.LBFGS(
                self.parameters(), self.lr, self.steps, line_search_fn="strong_wolfe", **tolerances
            )
        else:
            optimizer = torch.optim.Adam(self.parameters(), self.lr)
        if self.scheduler is None:
            return optimizer
        try:
            return {"optimizer": optimizer, "lr_scheduler": self.scheduler(optimizer)}
        except (TypeError, ValueError) as error:
            raise CalibrationError(f"The scheduler cannot be made: {error}") from error

    def _sum(self, tensor: Tensor) -> Tensor:
        return tensor if self.trainer.world_size == 1 else self.trainer.strategy.reduce(tensor.clone(), reduce_op="sum")

    def setup(self, stage: str) -> None:
        if stage == "fit":
            reuse.prepare(self.trainer, is_new=self._progress().steps == 0, validates=self.validation is not None)

    def teardown(self, stage: str) -> None:
        self._solver = None
        reuse.restore(self.trainer)

    def on_fit_start(self) -> None:
        self._solver = None

    def on_fit_end(self) -> None:
        self._solver = None

    def training_step(self, batch: Tensor, batch_idx: int) -> None:
        mine = batch[batch < self.rotation.shape[1]]  # Wholly bad views are gone by now.
        if self.method == "lm":
            cost, done = self._solver_epoch(mine)
            self._optimizer().step()
        else:
            cost, done = self._gradient_epoch(mine)
        self._record(self._training_metrics(cost))
        self.trainer.should_stop = self.trainer.should_stop or done

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._record(self._validation_metrics())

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

    def _optimizer(self) -> Any:
        return self.optimizers()

    def _gradient_epoch(self, mine: Tensor) -> tuple[Tensor, bool]:
        whole, optimizer, parameters = self._on_device(self.shared), self._optimizer(), list(self.parameters())
        problem, latest = whole.only(mine), []

        def closure() -> Tensor:
            optimizer.zero_grad()
            state = self._state()
            loss = self.loss(problem.residuals(state.views(mine))[0] * problem.views.weight[0, ..., None])
            loss = loss + problem.penalty_cost(state.shared).sum() / self.trainer.world_size
            # Gradients are summed by hand, with the loss, since a line search needs the same loss everywhere.
            latest.append(self._sum(loss.detach()))
            if not latest[-1].isfinite():  # A bowl, which leads back to where the loss was finite.
                for parameter in parameters:
                    parameter.grad = 2 * parameter.detach()
                return WALL + torch.cat([parameter.detach().flatten() for parameter in parameters]).square().sum()
            for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters, materialize_grads=True)):
                parameter.grad = self._sum(gradient) / self.offsets.unit
            return latest[-1] / self.offsets.unit

        for _ in range(self.steps if self.method == "adam" else 1):
            optimizer.step(closure=closure)
        if not latest[0].isfinite() and not any(parameter.any() for parameter in parameters):
            raise CalibrationError("The loss is not finite where the optimiser starts.")
        loss, before = latest[-1], self._progress().loss
        done = bool(abs(before - loss) <= STALLED * abs(loss) + 1e-20)
        if (scheduler := self.lr_schedulers()) is not None:
            _step(scheduler, loss)
        elif self.method == "adam" and loss > before * (1 - 1e-3):
            optimizer.param_groups[0]["lr"] /= 2
        done = self._rewhiten(done, bool(loss.isfinite()))
        self._advance(converged=done, steps=self._progress().steps + self.steps, loss=float(loss))
        return loss, done

    @torch.no_grad()
    def _rewhiten(self, stalled: bool, finite: bool) -> bool:
        """Coordinates suit only the place where they were whitened. Returns whether the run is done."""
        state, optimizer = self._state(), self._optimizer()
        fit = LevenbergMarquardt(self.problem, state).fit()
        share = fit.cost / self.offsets.unit
        if not share < (torch.inf if self.own_loss else FAR) or not finite:
            self.offsets.retreat()
        elif share < 1 / FAR or (stalled and not self.own_loss and share < 1 - NEAR_ENOUGH and not _is_near(fit)):
            for name, value in State(*state)._asdict().items():
                getattr(self, name).copy_(value)
            self.offsets.take_over(Whitening(self.problem, state))
            if self.scheduler is None:
                optimizer.param_groups[0]["lr"] = self.lr
        else:
            return stalled
        optimizer.state.clear()
        return False

    def _has_converged(self, fit: Fit) -> bool:
        if self.method == "lm" or self.own_loss:
            return super()._has_converged(fit)
        return _is_near(fit) and fit.cost <= (1 + 10 * ANOTHER_OPTIMUM) * self.prepared_cost + 1e-12

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchlens"] |= {"lr": self.lr, "unit": self.offsets.unit}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.method == "lm":
            return
        ours, (group,) = checkpoint["torchlens"], checkpoint["optimizer_states"][0]["param_groups"]
        # A checkpoint without these was whitened where the choice of model and outliers ended.
        self.offsets.unit = ours.get("unit", max(self.prepared_cost, 1e-12))
        is_new_rate = self.lr != ours.get("lr", OPTIMIZERS[self.method][0]) or (
            "lr" not in ours and group["lr"] > self.lr
        )
        was_scheduled = bool(checkpoint.get("lr_schedulers"))
        if was_scheduled != (self.scheduler is not None) or (was_scheduled and is_new_rate):
            raise CalibrationError(
                "A scheduler, or its lr, cannot change on resuming. Resume with the same, or start anew."
            )
        if is_new_rate:
            group["lr"] = self.lr
        if self.method == "lbfgs":
            group |= {"max_iter": self.steps, "max_eval": self.steps * 5 // 4}


def _step(scheduler: Any, loss: Tensor) -> None:
    if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
        scheduler.step(float(loss))
    else:
        scheduler.step()


def _is_near(fit: Fit) -> bool:
    damping = fit.state.shared.new_tensor([INITIAL_DAMPING])
    return bool(propose(fit.problem, fit.normal, damping, fit.state.shared)[2] <= NEAR_ENOUGH * fit.normal.cost + 1e-12)
