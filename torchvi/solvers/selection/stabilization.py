"""Moves along the regularization path to the weight that suits an error in the data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from ...operators import Operator
from ..driver.method import Planned
from ..driver.problem import Problem
from .path import PATH, Path, Steps
from .stabilizers import Stabilizer

_HEAVIEST = 1e6  # times the field's slope: a search starts at this weight, where the path has barely left its start
_BISECTED = 1e-6  # the relative accuracy of the weight that a search finds


class Regularized(Problem):
    """The field as given, an oracle's error included, plus ``weight * x``."""

    weight = 0.0

    def __init__(self, op: Operator) -> None:
        super().__init__(op, "residual")

    @property
    def has_exact_error(self) -> bool:
        return not self.noisy

    def measure(self, x: Tensor, g: Tensor) -> float:
        return super().measure(x, g + self.weight * x)

    def error(self, x: Tensor, g: Tensor | None = None) -> float:
        return self.measure(x, self.field(x))


class Stabilization(Planned):
    """Its error is the regularized problem's residual, which it reports only once it is at the rule's weight."""

    row = PATH

    def __init__(self, problem: Regularized, delta: float, rule: str, bound: float | None, tol: float) -> None:
        self.problem = problem
        self.path = Path(problem, Stabilizer(problem.space), tol / 10)
        self.tol = tol + 4 * self.path.noise
        self.plan = self._plan(delta, rule, bound)

    def best(self) -> Tensor:
        return self.path.x

    def residual(self, weight: float | None = None) -> float:
        """The residual at the path's point of the problem with ``weight``, by default the path's own."""
        self.problem.weight = weight if weight is not None else self.path.alpha if self.path.alpha < math.inf else 0.0
        return self.problem.error(self.path.x)

    def _plan(self, delta: float, rule: str, bound: float | None) -> Iterator[None]:
        path = self.path
        if rule == "a_priori":
            arrived = yield from path.go_to(math.sqrt(path.scale * delta))
        elif bound is None:
            level = delta**0.75 * path.scale**0.25
            arrived = yield from self._search(lambda: self.residual(0.0) <= level * (1 + float(path.x.norm())), delta)
        else:
            arrived = yield from self._search(lambda: float(path.x.norm()) >= bound, delta)
        if arrived:
            self.error = self.best_error = self.residual()
        else:
            self.shortfall = "selection"

    def _search(self, is_small_enough: Callable[[], bool], least: float) -> Steps:
        """Go to the largest weight that passes the test, by decades and then by bisection; or else to ``least``."""
        path = self.path
        first = max(_HEAVIEST * self.path.scale, least)
        if not (yield from path.descend(first, least, is_small_enough)):
            return False
        if not is_small_enough():
            return True
        low = path.alpha
        high = min(10 * path.alpha, first)
        while high > low * (1 + _BISECTED):
            middle = math.sqrt(low * high)
            if not (yield from path.go_to(middle)):
                return False
            low, high = (middle, high) if is_small_enough() else (low, middle)
        return (yield from path.go_to(high))
