"""The default method for any operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from torch import Tensor

from ..._common.errors import non_finite_field
from ..driver.method import DEFAULT_MAX_STEPS, Planned
from ..driver.problem import Problem
from ..driver.rows import OneRow
from ..driver.verdict import rounding_floor
from ..table import rows_of
from .balance import Balanced, rebalance
from .jumps import jumps_near
from .mirror_prox import RestartedMirrorProx

# steps between two balancings of the players
_FIRST_ROUND = 32
_ROUND_GROWTH = 1.25
_FREE_STEPS = 100  # cheap problems finish within these steps, and never meet an aid
# aids may cost between these multiples of the work that mirror-prox has done,
_LEAST_SHARE = 2.0
_MOST_SHARE = 12.0
_CAUTION = 2.0  # and within that range, the steps that it still needs divided by this many times their cost


class Progress(NamedTuple):
    """What an aid yields: a point with its error, if it has one, and the price of its next piece of work.

    The price is in steps of mirror-prox. It comes from counts and not from a clock, so that runs are repeatable.
    """

    price: float = 0.0
    x: Tensor | None = None
    error: float = math.inf
    stats: dict[str, float] | None = None


Aid = Callable[[Callable[[], Tensor]], Iterator[Progress]]
"""A second-order method. It is given a function that returns the best point so far."""


class General(Planned):
    """Restarted adaptive mirror-prox, which balances the players' steps, and calls on ``aids`` when it is slow.

    An aid works only once mirror-prox has spent a comparable effort, so a useless one cannot slow a run by much. Its
    points are kept only if they are better.
    """

    self_limiting = False
    step_limit = DEFAULT_MAX_STEPS

    def __init__(self, problem: Problem, tol: float, aids: Mapping[str, Aid]) -> None:
        self.problem = problem
        self.tol = tol
        self._exponents = [0] * len(problem.space.variables)
        self._best = problem.space.read()
        rows = [row for row in rows_of("general", problem) if row.method in aids or not row.in_turns]
        self.row = self.own_row = rows[0]
        self._method = RestartedMirrorProx(OneRow(problem), self._best, tol)
        self._note()
        inside = problem.space.inside(self._best) if self.best_error > tol else self._best
        if inside is not self._best:
            self._start_from(inside)
        if not self._method.point.g.isfinite().all():
            raise non_finite_field("at the starting point")
        self._work = ((row, progress) for row in rows if row.in_turns for progress in aids[row.method](self.best))
        self._steps = 0
        self._owed = 0.0
        self._asked = 0.0
        self._stats = dict[str, float]()
        self._has_aids = rows[-1].in_turns
        self._stuck = False
        self.plan = self._plan()

    def _plan(self) -> Iterator[None]:
        length = _FIRST_ROUND
        marks = [(0, self.best_error)]
        origin = self._best
        looked = 0
        if self.row.in_turns:  # an aid was asked for
            self._stuck = True
            yield from self._call_aids(math.inf)
            return
        while True:
            start = self._method.point
            for _ in range(length):
                if self._stuck and self._has_aids:
                    break
                self.row = self.own_row
                self._method.tol = self.tol
                self._method.step()
                self._steps += 1
                self._note()
                yield
            length = int(length * _ROUND_GROWTH)
            split = self.problem.space.split
            moves, changes = (split(new - old) for new, old in zip(self._method.point, start))
            exponents = rebalance(self._exponents, moves, changes)
            if exponents != self._exponents:
                self._exponents = exponents
                self._start_from(self._method.best.x)
            marks.append((self._steps, self.best_error))
            slow = self.best_error > marks[-2][1] / 2
            if self.stops_at_jumps and slow and self._steps >= 2 * looked:
                looked = self._steps
                if self._is_at_a_jump(float((self.latest() - origin).norm())):
                    self.ended = "jumps"
                    yield
            if self._has_aids and (self._steps >= _FREE_STEPS or self._stuck):
                yield from self._call_aids(
                    self._steps_needed(*max(mark for mark in marks if 2 * mark[0] <= self._steps))
                )

    def _is_at_a_jump(self, travel: float) -> bool:
        if not jumps_near(self.problem, *self._method.point, travel):
            return False
        return self.best_error > rounding_floor(self.problem, self._best)

    def _steps_needed(self, step: int, error: float) -> float:
        """The steps to reach ``tol`` at the pace since ``step``, when the least error was ``error``."""
        if not 0 < self.tol < self.best_error < error < math.inf:
            return math.inf
        return (self._steps - step) * math.log(self.best_error / self.tol) / math.log(error / self.best_error)

    def _call_aids(self, needed: float) -> Iterator[None]:
        before = self.best_error
        while self._has_aids and (self._stuck or self._can_afford(needed)):
            row, progress = next(self._work, (self.row, None))
            if progress is None:
                self._has_aids = False
                break
            self._asked = progress.price
            self._owed = self._owed + progress.price
            self._stats = self._stats | (progress.stats or {})
            self.row = row
            if progress.x is not None:
                self.keep(progress.x, progress.error)
            self.error = self.best_error
            yield
        if self.best_error < before / 2:
            self._start_from(self._best)

    def _can_afford(self, needed: float) -> bool:
        share = min(max(needed / (_CAUTION * self._owed + 1), _LEAST_SHARE), _MOST_SHARE)
        return self._owed <= share * self._steps and needed > max(self._asked, _FREE_STEPS)

    def _start_from(self, x: Tensor) -> None:
        old = self._method
        rows = Balanced(self.problem, self._exponents) if any(self._exponents) else OneRow(self.problem)
        self._method = RestartedMirrorProx(rows, x, self.tol)
        self._method.backtracks = old.backtracks
        self._method.restarts = old.restarts + 1
        self._note()

    def _note(self) -> None:
        method = self._method
        self.error = float(method.error)
        self.keep(method.best.x, float(method.best_error))

    def salvage(self) -> None:
        if not (self.problem.is_custom or self.problem.noisy):  # those would call the user's code again
            self._method.measure()
            self._note()

    def change_course(self) -> bool:
        self._stuck = self._has_aids
        return self._has_aids

    def at_rounding_floor(self) -> bool:
        return self.best_error <= rounding_floor(self.problem, self._best)

    def latest(self) -> Tensor:
        return self._method.point.x

    def stats(self) -> dict[str, float]:
        method = self._method
        own = {"lipschitz": 1 / float(method.step_size), "backtracks": method.backtracks, "restarts": method.restarts}
        return own | self._stats
