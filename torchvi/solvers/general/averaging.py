"""The methods for fields that differ from call to call, which average the differences away."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

from torch import Tensor

from ..._common.errors import non_finite_field
from ...optim import UniversalMirrorProx
from ..driver.method import DEFAULT_MAX_STEPS, Planned
from ..driver.problem import Problem
from ..driver.randomness import is_biased, mean_field
from ..driver.stall import Patience
from ..linalg.probe import probe
from ..table import rows_of
from .default import General

_HALVING_STEPS = 60  # the method for exact fields goes on for as long as it halves the error this often
_HEAD_START = 0.01  # its point is used if it cut the error by this factor; a worse one may lie on a wrong face
_MEASURES = 50  # the average is measured each time the run grows by one part in this many
_FIRST_CHECK = 500  # steps before the first look for a bias; a look is due again each time the run doubles
_EXPECTED_FALL = 0.8  # noise with zero mean lets the error fall by 0.71 as the run doubles
_RANDOM_STEPS = 4096  # a random field cannot be certified, so by default it gets a modest effort


class _Averaging(Planned):
    """``UniversalMirrorProx``, whose average is the candidate for the answer."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem = problem
        self.tol = tol
        self._best = problem.space.read()
        self._optimizer = UniversalMirrorProx(problem.op, resample=True)

    def stats(self) -> dict[str, float]:
        return {name: self._optimizer.stats[name] for name in ("step_size", "backtracks")}

    def _averages(self, x: Tensor) -> Iterator[tuple[int, Tensor | None]]:
        """Step from ``x``, and yield the step count. Whenever a measurement is due, the average comes with it."""
        problem = self.problem
        steps = 0
        due = 1
        while True:
            problem.space.write(x)
            saved = [variable.grad for variable in problem.space.variables]
            self._optimizer.step(problem.counted_closure)
            for variable, grad in zip(problem.space.variables, saved):
                variable.grad = grad
            x = problem.space.read()
            steps = steps + 1
            average = None
            if steps == due:
                due += 1 + steps // _MEASURES
                with self._optimizer.averaged():
                    average = problem.space.read()
            yield steps, average


class Denoising(_Averaging):
    """For a noise model that draws afresh. The true field is at hand, so the error is measured exactly."""

    step_limit = DEFAULT_MAX_STEPS

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        self.error = self.best_error = problem.error(self._best)
        if math.isnan(self.error):
            raise non_finite_field("at the starting point")
        methods = {"mirror-prox": self._as_if_exact(), "UniversalMirrorProx": self._averaged(self._best, self.error)}
        self.plan = self.follow(rows_of("noise", problem), methods)

    def _as_if_exact(self) -> Iterator[None]:
        self.problem.space.write(self._best)
        method = General(self.problem, self.tol, {})
        patience = Patience(_HALVING_STEPS, mark=self.best_error)
        for step in count(1):
            method.step()
            self.error = method.error
            self.keep(method.best(), method.best_error)
            yield
            if patience.has_run_out(step, self.best_error):
                return

    def _averaged(self, start: Tensor, first: float) -> Iterator[None]:
        check = _FIRST_CHECK
        mark = math.inf
        for steps, average in self._averages(self._best if self.best_error <= _HEAD_START * first else start):
            if average is not None:
                self.error = self.problem.error(average)
                self.keep(average, self.error)
                if not self.error < first / self.problem.space.eps:
                    self.shortfall = "diverged"
                    return
            if steps == check:
                if self.error > _EXPECTED_FALL * mark and is_biased(self.problem, self._best, steps // 4):
                    self.shortfall = "noise"
                    return
                check = 2 * check
                mark = self.error
            yield


class Sampling(_Averaging):
    """For a field that is random by itself. Its error can only be estimated, from the mean of many calls."""

    step_limit = _RANDOM_STEPS

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem, tol)
        self.error = self.best_error = self._estimate(self._best, 0)
        self.plan = self.follow(rows_of("random", problem), {"UniversalMirrorProx": self._plan()})

    def _estimate(self, x: Tensor, steps: int) -> float:
        """The criterion under the mean field, plus that mean's own uncertainty, so that luck cannot make it small."""
        problem = self.problem
        mean, uncertainty = mean_field(problem, x, max(32, steps // 4), exact=True)
        reach = problem.space.width(probe(mean)) if problem.criterion == "strong_gap" else 1.0
        return problem.measure(x, mean) + reach * uncertainty

    def _plan(self) -> Iterator[None]:
        estimated = 1
        first = self.error
        for steps, average in self._averages(self._best):
            if average is not None and steps >= 1.5 * estimated:
                estimated = steps
                self.error = self._estimate(average, steps)
                if self.error <= first:  # a later estimate is a better one, so only the start competes with it
                    self._best = average
                    self.best_error = self.error
            yield
