"""What the loop drives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from itertools import chain, islice, takewhile
from typing import Any

from torch import Tensor

from ..table import Row

DEFAULT_MAX_STEPS = 100_000
HAND_OVER = object()  # a method yields it to let the next row begin; a later row of the same name goes on from there


class Method(ABC):
    """A run in progress. It lowers ``best_error``, the criterion at the flat point ``best()``, towards ``tol``."""

    row: Row  # the method at work, which may change from step to step
    finder: tuple[Row, float] | None = None  # the row that last changed ``best_error``, and to what
    _best: Tensor
    tol: float
    error = best_error = math.inf
    ended: str | None = None  # a status, once the method can go no further
    stops_at_jumps = False  # it ends with the status "jumps" at one, and the methods for kinks may follow it
    self_limiting = False  # it decides by itself when it has stalled
    step_limit: float = DEFAULT_MAX_STEPS  # the limit when the user sets none

    @abstractmethod
    def step(self) -> None: ...

    def best(self) -> Tensor:
        return self._best

    def keep(self, x: Tensor, error: float) -> None:
        """Make ``x`` the best point if its error is the least yet."""
        if error < self.best_error:
            self._best = x
            self.best_error = error

    def latest(self) -> Tensor:
        """The flat point that the method has got to, whether or not it is the best."""
        return self.best()

    def measure(self) -> None:  # noqa: B027
        """Bring the errors up to date, for a method whose steps do not do that."""

    def salvage(self) -> None:  # noqa: B027
        """After an exception, bring ``best`` up to date as far as that is possible with no call of the user's code."""

    def resume(self, latest: Tensor) -> None:  # noqa: B027
        """Prepare to go on from ``latest``, after the operator was given the best point."""

    def least_errors(self) -> Any:
        """The errors whose fall counts as progress: for a batch, one a row."""
        return self.best_error

    def at_rounding_floor(self) -> bool:
        """Whether rounding alone explains the least error."""
        return False

    def change_course(self) -> bool:
        """After a stall, turn to whatever has not been tried yet. Return whether there is anything."""
        return False

    def stats(self) -> dict[str, float]:
        return {}


class Planned(Method):
    """A method written as a generator, ``plan``, which yields after each step."""

    self_limiting = True
    step_limit = math.inf
    plan: Iterator[None]
    shortfall = "stalled"  # the status if the plan ends above the tolerance
    lead = 0.0  # where two methods take turns, the steps that the first takes alone,
    price = 0.0  # and those that it takes for each of the second's

    def step(self) -> None:
        if next(self.plan, False) is False:
            self.ended = self.shortfall

    def follow(self, rows: list[Row], methods: Mapping[str, Iterator[Any]]) -> Iterator[None]:
        """The plan that runs ``rows`` of the table. ``methods`` has a generator of steps for each name."""
        self.row = rows[0]
        plans: list[Iterator[None]] = []
        for row in rows:
            steps = self._steps_of(row, methods[row.method])
            plans.append(self._in_turns(plans.pop(), steps) if row.in_turns and plans else steps)
        return chain.from_iterable(plans)

    def _steps_of(self, row: Row, steps: Iterator[Any]) -> Iterator[None]:
        for _ in takewhile(lambda signal: signal is not HAND_OVER, steps):
            self.row = row
            yield

    def _in_turns(self, cheap: Iterator[None], dear: Iterator[None]) -> Iterator[None]:
        owed = self.lead
        yield from islice(cheap, int(owed))
        for _ in dear:
            yield
            owed = owed % 1 + self.price
            yield from islice(cheap, int(owed))
        yield from cheap
