"""Decides when a run has stopped making progress."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .method import Method

_PATIENCE = 1000  # idle steps allowed at least; a run that has made progress for long gets twice that time
_PROGRESS = 0.999  # the factor by which an error has to fall
_SAMPLE = _PATIENCE // 5  # idle steps between looks at the current error
_EXPLODED = 1e30  # an error this many times the first is near overflow


class Patience:
    """The one rule for a stall: the error has to fall to ``share`` of its mark within ``steps`` steps, or if that is
    more, within ``growth`` times those that it took to get to the mark. Of an array of errors, any one may fall."""

    def __init__(self, steps: float, growth: float = 0.0, share: float = 0.5, mark: Any = math.inf) -> None:
        self._steps = steps
        self._growth = growth
        self._share = share
        self._mark = mark
        self.marked = 0

    def has_run_out(self, step: int, error: Any) -> bool:
        fell = error < self._share * self._mark
        if fell is True or (fell is not False and fell.any()):
            self._mark = error if fell is True else np.where(fell, error, self._mark)
            self.renew(step)
        return step - self.marked > max(self._steps, self._growth * self.marked)

    def renew(self, step: int) -> None:
        self.marked = step


class StallWatch:
    """Progress is a new least error, or a current error that falls steadily, as it does after a lucky early point."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._first = method.best_error
        self._patience = Patience(_PATIENCE, 2, _PROGRESS, method.least_errors())
        self._steps = 0
        self._sample = math.inf
        self._falling = True

    def status(self) -> str | None:
        """Call it after each step. It returns ``"diverged"`` or ``"stalled"``, or ``None`` to go on."""
        method = self._method
        self._steps += 1
        if method.self_limiting:
            return None
        if method.error > _EXPLODED * self._first and not method.change_course():
            return "diverged"
        if self._patience.has_run_out(self._steps, method.least_errors()):
            if not (self._falling or method.change_course()):
                return "stalled"
            self._patience.renew(self._steps)
        idle = self._steps - self._patience.marked
        if idle == _SAMPLE and method.at_rounding_floor() and not method.change_course():
            return "stalled"
        if idle and idle % _SAMPLE == 0:
            self._falling = idle == _SAMPLE or (self._falling and method.error < _PROGRESS * self._sample)
            self._sample = method.error
        return None
