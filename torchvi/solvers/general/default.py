"""The default method for any operator."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..._errors import non_finite_field
from ..driver.method import DEFAULT_MAX_STEPS, Planned
from ..driver.problem import OneRow, Problem
from ..selection.path import Path
from ..selection.stabilizers import Stabilizer
from .balance import Balanced, rebalance
from .mirror_prox import RestartedMirrorProx

_STEPS_BEFORE_NEWTON = 500
_NEWTON_SIZE = 300
_NEWTON_STEPS = 400


class General(Planned):
    """Restarted adaptive mirror-prox, with two aids against bad scaling.

    At intervals that grow, the players' step sizes are balanced against each other. And a small problem that is slow to
    yield gets one try at Newton's method.
    """

    self_limiting = False
    step_limit = DEFAULT_MAX_STEPS

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self._exponents, self._units = [0] * len(problem.space.variables), problem.space.read().new_ones(())
        self._method = RestartedMirrorProx(OneRow(problem), problem.space.read()[None], tol)
        self.error = self.best_error = float(self._method.error)
        if not self._method.point.g.isfinite().all():
            raise non_finite_field("at the starting point")
        self.plan = self._plan()

    def _plan(self) -> Iterator[None]:
        steps, length, newton = 0, 32, len(self.best()) <= _NEWTON_SIZE and not self.problem.noisy
        while True:
            x, g = self.latest(), self._latest_field()
            for _ in range(length):
                self._method.step()
                self.error, self.best_error = float(self._method.error), float(self._method.best_error)
                yield
            steps, length, split = steps + length, length * 5 // 4, self.problem.space.split
            exponents = rebalance(self._exponents, split(self.latest() - x), split(self._latest_field() - g))
            if exponents != self._exponents:
                self._exponents = exponents
                self._start_from(self.best())
            if newton and steps >= _STEPS_BEFORE_NEWTON:
                newton = False
                for _ in zip(range(_NEWTON_STEPS), self._newton()):
                    yield

    def _start_from(self, x: Tensor) -> None:
        old, rows = self._method, Balanced(self.problem, self._exponents)
        self._method, self._units = RestartedMirrorProx(rows, (x / rows.units)[None], self.tol), rows.units
        self._method.backtracks, self._method.restarts = old.backtracks, old.restarts + 1
        self.error = self.best_error = float(self._method.error)

    def _newton(self) -> Iterator[None]:
        """Follow the regularization path from the best point to the nearest solution, whatever the scaling."""
        problem, space = self.problem, self.problem.space
        space.write(self.best())
        path = Path(problem, Stabilizer(space, self.best()), self.tol / 10)
        alpha = path.scale
        while alpha > space.eps * path.scale and (yield from path.go_to(alpha, newton_only=True)):
            if problem.error(path.x) < 0.5 * self.best_error:
                self._start_from(path.x)
            alpha /= 10
            yield

    def best(self) -> Tensor:
        return self._method.best.x[0] * self._units

    def latest(self) -> Tensor:
        return self._method.point.x[0] * self._units

    def _latest_field(self) -> Tensor:
        return self._method.point.g[0] / self._units

    def stats(self) -> dict[str, float]:
        method = self._method
        return {"lipschitz": 1 / float(method.step_size), "backtracks": method.backtracks, "restarts": method.restarts}
