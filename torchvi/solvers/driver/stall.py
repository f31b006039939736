"""Decides when a run has stopped making progress."""

from __future__ import annotations

import math

import numpy as np

from .method import Method

_PATIENCE = 1000  # idle steps allowed at least; a run that has made progress for long gets twice that time
_PROGRESS = 0.999  # the factor by which an error has to fall
_SAMPLE = _PATIENCE // 5  # idle steps between looks at the current error
_EXPLODED = 1e30  # an error this many times the first is near overflow


class Patience:
    """The rule for a stall: the error has to fall to ``share`` of its mark within ``steps`` steps, and ``growth`` times
    those that it took to get to the mark."""

    def __init__(self, steps: float, growth: float = 0.0, share: float = 0.5, mark: float = math.inf) -> None:
        self._steps = steps
        self._growth = growth
        self._share = share
        self._mark = mark
        self._marked = 0

    def has_run_out(self, step: int, error: float) -> bool:
        if error < self._share * self._mark:
            self._mark = error
            self._marked = step
        return step - self._marked > self._steps + self._growth * self._marked


class StallWatch:
    """Progress is a new least error, or a current error that falls steadily, as it does after a lucky early point."""

    def __init__(self, method: Method, step: int) -> None:
        self._method = method
        self._first = method.best_error
        self._least = method.least_errors()
        self._start = self._marked = step
        self._sample = math.inf
        self._falling = True

    def _mark(self, step: int) -> None:
        self._marked = step
        self._sample = math.inf
        self._falling = True

    def status(self, step: int) -> str | None:
        """``"diverged"`` or ``"stalled"``, or ``None`` to go on."""
        method = self._method
        idle = step - self._marked
        if method.self_limiting:
            return None
        if method.error > _EXPLODED * self._first and not method.change_course():
            return "diverged"
        errors = method.least_errors()
        fell = errors < _PROGRESS * self._least
        if fell is True or (fell is not False and fell.any()):
            self._least = errors if fell is True else np.where(fell, errors, self._least)
            self._mark(step)
        elif idle > max(_PATIENCE, 2 * (self._marked - self._start)):
            if not (self._falling or method.change_course()):
                return "stalled"
            self._mark(step)
        elif idle % _SAMPLE == 0:
            if idle == _SAMPLE and method.at_rounding_floor() and not method.change_course():
                return "stalled"
            self._falling &= method.error < _PROGRESS * self._sample
            self._sample = method.error
        return None
