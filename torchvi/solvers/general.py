"""The default method for any operator."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..optim.core.evaluator import non_finite_field
from .methods import Planned
from .mirror_prox import RestartedMirrorProx
from .path import Path
from .problem import OneRow, Problem
from .stabilizers import Stabilizer

_STEPS_BEFORE_NEWTON = 500
_NEWTON_SIZE = 300
_NEWTON_STEPS = 400


class General(Planned):
    """Restarted adaptive mirror-prox. A small problem that is slow to yield to it gets one try at Newton's method."""

    self_limiting = False

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self._start(problem.space.read())
        if not self._method.point.g.isfinite().all():
            raise non_finite_field("at the starting point")
        self.plan = self._plan()

    def _start(self, x: Tensor) -> None:
        self._method = RestartedMirrorProx(OneRow(self.problem), x[None], self.tol)
        self.error = self.best_error = float(self._method.error)

    def _plan(self) -> Iterator[None]:
        for _ in range(_STEPS_BEFORE_NEWTON):
            self._mirror_prox()
            yield
        if len(self.best()) <= _NEWTON_SIZE and not self.problem.noisy:
            for _ in zip(range(_NEWTON_STEPS), self._newton()):
                yield
        while True:
            self._mirror_prox()
            yield

    def _mirror_prox(self) -> None:
        self._method.step()
        self.error, self.best_error = float(self._method.error), float(self._method.best_error)

    def _newton(self) -> Iterator[None]:
        """Follow the regularization path from the best point to the nearest solution, whatever the scaling."""
        problem, space = self.problem, self.problem.space
        space.write(self.best())
        path = Path(problem, Stabilizer(space, self.best()), self.tol / 10)
        alpha = path.scale
        while alpha > space.eps * path.scale and (yield from path.go_to(alpha, newton_only=True)):
            if problem.error(path.x) < 0.5 * self.best_error:
                old = self._method
                self._start(path.x)
                self._method.backtracks, self._method.restarts = old.backtracks, old.restarts + 1
            alpha /= 10
            yield

    def best(self) -> Tensor:
        return self._method.best.x[0]

    def latest(self) -> Tensor:
        return self._method.point.x[0]

    def latest_field(self) -> Tensor:
        return self._method.point.g[0]

    def stats(self) -> dict[str, float]:
        method = self._method
        return {"lipschitz": 1 / float(method.step_size), "backtracks": method.backtracks, "restarts": method.restarts}
