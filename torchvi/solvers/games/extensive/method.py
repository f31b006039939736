"""Chooses between regret matching and the linear program, and certifies what they find."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch import Tensor

from ...._common.inputs import precise
from ...driver.budget import Budget
from ...driver.method import HAND_OVER, Planned
from ...driver.problem import Problem
from ...table import rows_of
from .program import solve_program
from .regret import regret_matching

_ENTRIES_A_ROUND = 1000  # the program's time grows faster than the game, so a larger game gets more rounds first
_MEASURE_EVERY = 10  # rounds; a measurement costs about as much as one
_MOST_ROUNDS = 100_000
_FLOOR = 100.0  # times eps and the payoffs' size: regret matching cannot improve on a program's answer this good


class TreeMethod(Planned):
    """Keeps the best plans that it is offered, by their NashConv as the variables can hold them."""

    def __init__(self, problem: Problem, tol: float, budget: Budget) -> None:
        assert problem.game is not None
        self._problem = problem
        self._leaves = problem.game.leaves()
        self.tol = tol
        self._budget = budget
        self._treeplexes: list[Any] = [block.domain for block in problem.space.blocks]
        self._best = problem.space.read()
        self.error = self.best_error = problem.error(self._best)
        self.plan = self._plan()

    @abstractmethod
    def _plan(self) -> Iterator[None]: ...

    def _offer(self, plans: list[Tensor]) -> None:
        x = self._problem.space.flatten(own.plan(own.behaviour(plan)) for own, plan in zip(self._treeplexes, plans))
        self.error = self._problem.error(x)
        self._problem.evaluations += 1
        self.keep(x, self.error)


class ZeroSumMethod(TreeMethod):
    """Regret matching, which is quick to a loose tolerance, and then the exact linear program."""

    def _plan(self) -> Iterator[None]:
        payoff = precise(self._problem.view.core.payoff).coalesce()
        methods = {"regret matching": self._regret_matching(payoff.values()), "linear program": self._program(payoff)}
        return self.follow(rows_of("zero-sum tree", self._problem), methods)

    def _regret_matching(self, payoffs: Tensor) -> Iterator[object]:
        for i, (plans, _) in enumerate(islice(regret_matching(self._leaves, self._treeplexes), _MOST_ROUNDS)):
            self._problem.evaluations += 1
            if i % _MEASURE_EVERY == 0:
                self._offer(plans)
            yield None
            if i == len(payoffs) // _ENTRIES_A_ROUND:
                yield HAND_OVER
                if self.best_error <= _FLOOR * self._problem.space.eps * float(payoffs.abs().max()):
                    return

    def _program(self, payoff: Tensor) -> Iterator[None]:
        plans = solve_program(payoff, self._treeplexes, self._budget.seconds_left())
        if plans is not None:
            self._offer(plans)
        yield
