"""Picks one of many solutions, as the end of the regularization path."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torch import Tensor

from ..._common.inputs import precise
from ...operators import MatrixGame
from ..driver.method import Planned
from ..driver.problem import Problem
from .path import PATH, Path, Steps
from .stabilizers import Entropy, Stabilizer

_ROUNDING = 30.0  # rounding moves the path by up to this many times eps over the relative weight
_LEAST_WEIGHT = 1e4  # times eps: below it, rounding would move the path by more than the accuracy promised
_ACCURACY = 1e-4  # of a selection in float64, relative to the solution's norm


def accuracy(eps: float) -> float:
    return max(_ACCURACY, 30 * eps**0.5)


class Selection(Planned):
    """Follows the path until it stops moving. It reports no error: an ordinary method then finishes from there."""

    shortfall = "selection"
    row = PATH
    tol = 0.0

    def __init__(self, problem: Problem, select: str) -> None:
        self.problem = problem
        self._settled = False
        self._kind = Entropy if select == "max_entropy" else Stabilizer
        self._kind(problem.space)  # refuses an unfit domain before anything moves
        self._x = problem.space.read()
        self.plan = self._plan()

    def best(self) -> Tensor:
        return self._x

    def vouches_for(self, x: Tensor) -> bool:
        """Whether the path settled, and ``x`` is still at its end."""
        moved = float((x - self._x).norm())
        return self._settled and moved <= 10 * accuracy(self.problem.space.eps) * float(self._x.norm())

    def _plan(self) -> Iterator[None]:
        problem = self.problem
        game = self.problem.view.core
        if not isinstance(game, MatrixGame):
            self._settled = yield from self._follow(problem, [self._x])
            return
        *_, m, n = game.payoff.shape
        rows, columns = (part.view(-1, part.shape[-1]) for part in problem.space.split(self._x))
        settled = True
        for i, payoff in enumerate([game.payoff] if game.payoff.is_sparse else game.payoff.reshape(-1, m, n)):
            single = Problem(MatrixGame(precise(payoff)))  # one at a time, and in float64 whatever the dtype
            settled &= yield from self._follow(single, [rows[i], columns[i]])
            problem.evaluations += single.evaluations
        self._settled = settled

    def _follow(self, problem: Problem, outputs: list[Tensor]) -> Steps:
        """Shrink the weight until the path moves only by rounding, and write its end to ``outputs``."""
        path = Path(problem, self._kind(problem.space))
        eps = problem.space.eps
        previous = path.x
        change = math.inf
        weight = 1.0
        unit = path.scale * path.size**self._kind.degree

        def has_settled() -> bool:
            nonlocal previous, change, weight
            change = float((path.x - previous).norm()) / path.size
            previous = path.x
            weight = path.alpha / unit
            for output, part in zip(outputs, path.x.split([len(output) for output in outputs])):
                output.copy_(part)
            return weight <= eps**0.5 and change <= _ROUNDING * eps / weight

        yield from path.descend(unit, min(_LEAST_WEIGHT * eps, eps**0.5) * unit, has_settled)
        # The path nears its end in proportion to the weight, so a ninth of the last change is still to come.
        return weight <= 10 * accuracy(eps) and change <= 9 * accuracy(eps)
