"""The loop that drives every method, with its limits and its reports."""

from __future__ import annotations

import math
import sys
import time
import warnings
from typing import Any

import torch

from ..._errors import ConvergenceWarning
from ..._inputs import count, number
from ..._sharding import is_rank_zero, whole
from ...monitor import Monitor, loss_values
from ..solution import Solution
from .diagnosis import diagnose, explain
from .method import Method
from .problem import Problem, default_tol
from .stall import StallWatch

_HISTORY = 256
_BAR_DELAY = 2.0  # seconds


class Run:
    """The budget and the record of one call to ``solve``, which may drive several methods in turn."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        max_steps: int | None = None,
        max_seconds: float | None = None,
        monitor: Monitor | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(monitor, Monitor | None):
            raise TypeError(f"monitor is {monitor!r}. Pass torchvi.Monitor(log_dir).")
        self.problem, self.monitor = problem, monitor
        self.tol = default_tol(problem.space.coarsest) if tol is None else number("tol", tol, at_least=0)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps, 0)
        self.max_seconds = math.inf if max_seconds is None else number("max_seconds", max_seconds, at_least=0)
        self.steps, self._started = 0, time.monotonic()
        self._history: list[tuple[int, float]] = []
        self._stride = 1
        self._bar: Any = None
        self._bar_after = 0.0 if progress else _BAR_DELAY if progress is None and _is_watched() else math.inf
        self._start_size = float(problem.space.read().norm())

    def drive(self, method: Method) -> str:
        """Step until there is a reason to stop, and return it. Even an exception leaves the best point."""
        watch = StallWatch(method, self.steps)
        try:
            self._report(method)
            while (status := self._limit(method)) is None and not method.best_error <= self.tol:
                method.step()
                self.steps += 1
                if self.steps < 50 or self.steps % 10 == 0 or self._is_recorded() or self._limit(method):
                    method.measure()
                self._report(method)
                method.ended = method.ended or watch.verdict(self.steps)
            method.measure()
            travelled = float(method.latest().norm()) > 100 * max(self._start_size, 1.0)
        finally:
            self.problem.space.write(method.best())
            if self._bar is not None:
                self._bar.close()
                self._bar = None
            if self.monitor is not None:
                self.monitor.flush()
        if method.best_error <= self.tol or status is None:
            return "converged"
        return diagnose(self.problem, status, method.best_error, self.tol, travelled and method.error > self.tol)

    def finish(self, status: str, error: float, regularization: float = 0.0) -> Solution:
        """The solution that the operator holds now. It warns unless ``status`` is ``"converged"``."""
        problem = self.problem
        message = explain(status, problem, error, self.tol, self.steps)
        if status != "converged":
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        gaps = problem.game._gaps() if problem.game is not None and problem.measures_game else None
        return Solution(
            x=tuple(whole(variable.detach()).clone() for variable in problem.space.variables),
            error=error,
            errors=torch.tensor(error, dtype=torch.float64, device="cpu") if gaps is None else gaps,
            criterion=problem.criterion,
            converged=status == "converged",
            status=status,
            message=message,
            steps=self.steps,
            evaluations=problem.evaluations,
            regularization=regularization,
            history=[entry for entry in self._history if entry[0] < self.steps] + [(self.steps, error)],
        )

    def _limit(self, method: Method) -> str | None:
        default = math.inf if self.max_seconds < math.inf else method.step_limit
        limit = default if self.max_steps is None else self.max_steps
        if method.ended is None and self.steps >= limit:
            return "max_steps"
        if method.ended is None and time.monotonic() - self._started >= self.max_seconds:
            return "max_seconds"
        return method.ended

    def _is_recorded(self) -> bool:
        return self.monitor is not None and self.steps % self.monitor.every == 0

    def _report(self, method: Method) -> None:
        fresh = not self._history or self._history[-1][0] < self.steps
        if fresh and self.steps % self._stride == 0 and method.best_error < math.inf:
            self._history.append((self.steps, method.best_error))
            if len(self._history) > _HISTORY:
                self._history, self._stride = self._history[::2], 2 * self._stride
        if self.monitor is not None and (self._is_recorded() or method.best_error <= self.tol):
            self._record(self.monitor, method)
        if self._bar is None and time.monotonic() - self._started >= self._bar_after:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="solve", unit=" steps", initial=self.steps, total=self.max_steps, leave=False)
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self.problem.criterion} {method.best_error:.1e} -> {self.tol:.0e}", False)
            self._bar.update(self.steps - self._bar.n)

    def _record(self, monitor: Monitor, method: Method) -> None:
        problem = self.problem
        values = {f"error/{problem.criterion}": method.best_error} if method.best_error < math.inf else {}
        with problem.view.buffers_kept():  # the method's last evaluation may have been at a point that it rejected
            field = iter(problem.space.split(problem.view.field(method.latest(), exact=True)))
        for slot in problem.view.players():
            values[f"field_norm/{slot.name}"] = math.hypot(*(float(next(field).norm()) for _ in slot.variables))
        monitor._record(
            self.steps, values | loss_values(None, problem.op), method.stats() | {"evaluations": problem.evaluations}
        )


def _is_watched() -> bool:
    """Whether a person is looking at standard error, in a terminal or a notebook."""
    if not is_rank_zero():
        return False
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
