"""Decides when a run has stopped making progress."""

from __future__ import annotations

import math

from .diagnosis import rounding_floor
from .method import Method

_PATIENCE = 1000
PROGRESS = 0.999  # the factor by which an error has to fall
_SAMPLE = _PATIENCE // 5


def has_waited_too_long(step: int, marked: int) -> bool:
    """Whether the steps since ``marked``, the last that made progress, exceed the patience and twice those before."""
    return step - marked > max(_PATIENCE, 2 * marked)


class StallWatch:
    """Progress is a new least error, or a current error that falls steadily, as it does after a lucky early point."""

    def __init__(self, method: Method, step: int) -> None:
        self.method, self.first = method, method.best_error
        self._mark(step)

    def _mark(self, step: int) -> None:
        self.least, self.marked = self.method.best_error, step
        self.sample, self.falling = math.inf, True

    def verdict(self, step: int) -> str | None:
        """``"diverged"`` or ``"stalled"``, or ``None`` to go on."""
        method, idle = self.method, step - self.marked
        if method.self_limiting:
            return None
        if method.error > 1e30 * self.first:
            return "diverged"
        if method.best_error < PROGRESS * self.least:
            self._mark(step)
        elif has_waited_too_long(step, self.marked):
            if not self.falling:
                return "stalled"
            self._mark(step)
        elif idle % _SAMPLE == 0:
            if idle == _SAMPLE and method.best_error <= rounding_floor(method.problem, method.best()):
                return "stalled"
            self.falling &= method.error < PROGRESS * self.sample
            self.sample = method.error
        return None
