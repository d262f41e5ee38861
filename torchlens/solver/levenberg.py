"""Levenberg-Marquardt: how boldly to step, and when to stop."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlens.solver.problem import Normal, Problem
from torchlens.solver.step import moved, propose
from torchlens.solver.views import State

MAX_ITERATIONS = 300
# Done when a step could lower the cost by no more than this share: far inside the noise of any value.
TOLERANCE = 1e-11
# A step whose parts, each alone, would change the cost by less than this share is as good as linear.
TINY_STEP = 1e-5
# For fits that only prepare another.
ROUGH = 1e-4
# A squared error per point, in pixels, that is rounding alone.
ROUNDING = 1e-23
# Starts are good, so the first step is bold; if it fails, the second is careful.
INITIAL_DAMPING, AFTER_A_BAD_START = 1e-8, 1e-5
# Above this, a small step may be the damping's doing and not the optimum's.
NEGLIGIBLE_DAMPING = 1.01e-9
LEAST_DAMPING, MOST_DAMPING = 1e-15, 1e9


class Fit(NamedTuple):
    problem: Problem
    state: State
    normal: Normal
    converged: Tensor  # (T,)
    iterations: int

    @property
    def cost(self) -> float:
        """Of a single trial."""
        return float(self.normal.cost)

    @property
    def values(self) -> dict[str, float]:
        """The first trial's shared values, by name."""
        return self.problem.layout.named(self.state.shared)

    def with_trials(self, index: Tensor, fit: "Fit") -> "Fit":
        """With a later fit of these trials in their place. The others stay exactly as they are."""

        def put(whole: Any, part: Any) -> Any:
            return whole if whole is None or len(whole) != len(self.converged) else whole.index_copy(0, index, part)

        state, normal = State(*map(put, self.state, fit.state)), Normal(*map(put, self.normal, fit.normal))
        return Fit(self.problem, state, normal, put(self.converged, fit.converged), fit.iterations)


class LevenbergMarquardt:
    """Steps all trials together. Each has its own damping, so none affects another.

    The bookkeeping is a few numbers per trial, and is done on the host, in NumPy.
    """

    def __init__(self, problem: Problem, state: State, tolerance: float = TOLERANCE) -> None:
        state = state._replace(shared=problem.layout.within_ranges(state.shared))
        self.problem, self.state, self.tolerance = problem, state, tolerance
        self.normal = problem.normal(state)
        self.cost = _host(self.normal.cost)
        self.damping = np.full_like(self.cost, INITIAL_DAMPING)
        self.converged, self.refused = np.zeros((2, len(self.cost)), dtype=bool)
        self.active = self.cost < np.inf
        self.floor = ROUNDING * _host(problem.squared_weights())
        self.iterations = 0

    def step(self) -> bool:
        """Try one step, and keep it where it lowers the cost. Returns whether any trial is still going."""
        device = self.normal.cost.device
        damping = torch.from_numpy(self.damping).to(device)
        shared_step, pose_step, promised = propose(self.problem, self.normal, damping, self.state.shared)
        promise = _host(promised)
        small = np.abs(promise) <= self.floor + self.tolerance * self.cost
        trusted = self.refused | (self.damping < max(NEGLIGIBLE_DAMPING, self.tolerance))
        done = self.active & small & trusted
        self.converged, self.active = self.converged | done, self.active & ~done
        if done.any():
            self._polish(done, shared_step, pose_step)
        if not self.active.any():
            return False
        state = moved(self.problem, self.state, shared_step, pose_step)
        normal = self.problem.normal(state)
        cost = _host(normal.cost)
        better = self.active & (cost < self.cost)
        with np.errstate(all="ignore"):
            # Nielsen's rule, allowed to fall faster when the quadratic model is as good as it is here.
            easing = np.fmin(np.fmax(1 - (2 * (self.cost - cost) / promise - 1) ** 3, 0.1), 2)
        raised = np.maximum(self.damping * np.where(self.refused, 10, 4), 0 if self.iterations else AFTER_A_BAD_START)
        self.damping = np.where(better, self.damping * easing, raised).clip(LEAST_DAMPING, MOST_DAMPING)
        self.cost, self.refused = np.where(better, cost, self.cost), ~better
        self.active = self.active & (self.damping < MOST_DAMPING)
        self.iterations += 1
        if better.all():
            self.state, self.normal = state, normal
        elif better.any():
            keep = torch.from_numpy(better).to(device)
            self.state, self.normal = (
                State(*_merged(keep, state, self.state)),
                Normal(*_merged(keep, normal, self.normal)),
            )
        return True

    def _polish(self, done: np.ndarray, shared_step: Tensor, pose_step: Tensor) -> None:
        """Take the last step unchecked, for the digits that it adds, unless it runs along a flat valley."""
        normal = self.normal
        firmness = normal.shared.diagonal(dim1=1, dim2=2)[:, :-1]
        if normal.local is not None:
            firmness = torch.cat([firmness, normal.local.diagonal(dim1=2, dim2=3).flatten(1)], 1)
        size = (shared_step.square() * firmness).sum(1)
        size += self.problem.reduce((pose_step.square() * normal.pose_rows.diagonal(dim1=2, dim2=3)).sum((1, 2)))
        if (safe := done & (_host(size) <= TINY_STEP * self.cost)).any():
            state = moved(self.problem, self.state, shared_step, pose_step)
            self.state = (
                state if safe.all() else State(*_merged(torch.from_numpy(safe).to(size.device), state, self.state))
            )

    def fit(self) -> Fit:
        converged = torch.from_numpy(self.converged).to(self.normal.cost.device)
        return Fit(self.problem, self.state, self.normal, converged, self.iterations)

    def run(self, max_iterations: int) -> Fit:
        while self.iterations < max_iterations and self.step():
            trials = len(self.active)
            if trials > 3 and 0 < 2 * self.active.sum() <= trials:
                return self._finish_stragglers(max_iterations)
        return self.fit()

    def _finish_stragglers(self, max_iterations: int) -> Fit:
        """Go on with only the unfinished trials, so that a slow one does not hold up a thousand."""
        index = torch.from_numpy(np.flatnonzero(self.active)).to(self.normal.cost.device)
        rest = LevenbergMarquardt(self.problem.trials(index), self.state.trials(index), self.tolerance)
        rest.damping, rest.refused, rest.iterations = (
            self.damping[self.active],
            self.refused[self.active],
            self.iterations,
        )
        return self.fit().with_trials(index, rest.run(max_iterations))


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _merged(better: Tensor, new: tuple[Any, ...], old: tuple[Any, ...]) -> list[Any]:
    return [a if a is b else torch.where(better.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(new, old)]


@torch.no_grad()
def solve(problem: Problem, state: State, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS) -> Fit:
    return LevenbergMarquardt(problem, state, tolerance).run(max_iterations)
