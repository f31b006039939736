"""Picks one of many solutions, as the end of the regularization path."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ...domains.product import precise
from ...operators import MatrixGame
from ..driver.method import Planned
from ..driver.problem import Problem
from .path import Path, Steps
from .stabilizers import Entropy, Stabilizer

_MAX_DECADES = 40


class Selection(Planned):
    """Follows the path until it stops moving. It reports no error: an ordinary method then finishes from there."""

    shortfall = "selection"

    def __init__(self, problem: Problem, select: str) -> None:
        self.problem, self.settled = problem, False
        self._kind = Entropy if select == "max_entropy" else Stabilizer
        self._kind(problem.space)  # refuses an unfit domain before anything moves
        self._x = problem.space.read()
        self.plan = self._plan()

    def best(self) -> Tensor:
        return self._x

    def _plan(self) -> Iterator[None]:
        problem, game = self.problem, self.problem.game
        if game is None:
            self.settled = yield from self._follow(problem, [self._x])
            return
        *_, m, n = game.payoff.shape
        rows, columns = (part.view(-1, part.shape[-1]) for part in problem.space.split(self._x))
        settled = True
        for i, payoff in enumerate([game.payoff] if game.payoff.is_sparse else game.payoff.reshape(-1, m, n)):
            single = Problem(MatrixGame(precise(payoff)))  # one at a time, and in float64 whatever the dtype
            settled &= yield from self._follow(single, [rows[i], columns[i]])
            problem.evaluations += single.evaluations
        self.settled = settled

    def _follow(self, problem: Problem, outputs: list[Tensor]) -> Steps:
        """Divide the weight by 10 until the path moves by no more than rounding, amplified by 1 / weight, explains."""
        path = Path(problem, self._kind(problem.space))
        eps, alpha, change = problem.space.eps, path.scale, float("inf")
        for _ in range(_MAX_DECADES):
            previous = path.x
            if not (yield from path.go_to(alpha)):
                break
            change, weight = float((path.x - previous).abs().max()) / path.size, alpha / path.scale
            for output, part in zip(outputs, path.x.split([len(output) for output in outputs])):
                output.copy_(part)
            if (weight <= eps**0.5 and change <= 30 * eps / weight) or weight <= 1e4 * eps:
                break
            alpha /= 10
        return path.alpha <= max(1e-3, 100 * eps**0.5) * path.scale and change <= max(1e-3, 100 * eps**0.5)
