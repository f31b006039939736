"""What the loop drives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from torch import Tensor

DEFAULT_MAX_STEPS = 100_000


class Method(ABC):
    """A run in progress. It lowers ``best_error``, the criterion at the flat point ``best()``, towards ``tol``."""

    name = ""  # of the method at work, which may change from step to step
    _best: Tensor
    tol: float
    error = best_error = math.inf
    ended: str | None = None  # a status, once the method can go no further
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

    def step(self) -> None:
        if next(self.plan, False) is False:
            self.ended = self.shortfall
