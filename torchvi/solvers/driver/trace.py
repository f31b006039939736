"""Which method did what in a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..table import METHODS
from .method import Method
from .problem import Problem


@dataclass(kw_only=True)
class Stage:
    """The work of one method. Methods that take turns have one stage each.

    Attributes:
        method: its name, as ``solve`` takes it.
        reason: why it began.
        evaluations: the calls of the field that were made while it worked.
        error: the least error when it last worked. For the methods for kinks, that is their bound.
    """

    method: str
    reason: str
    evaluations: int = 0
    error: float = math.inf


class Trace:
    """Charges each step to the method that took it, and remembers which one last improved the answer."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._stages: dict[tuple[Method, str], Stage] = {}
        self._finders: dict[Method, tuple[Stage, float]] = {}
        self._charged = 0

    def __len__(self) -> int:
        return len(self._stages)

    def note(self, method: Method) -> Stage | None:
        """Call it after each step. It returns the stage, if that has just begun."""
        begins = (method, method.name) not in self._stages
        if begins:
            asked = self._problem.method is not None or method.name not in METHODS
            reason = "it was asked for" if asked else METHODS[method.name].reason
            self._stages[method, method.name] = Stage(method=method.name, reason=reason)
        stage = self._current = self._stages[method, method.name]
        stage.error = method.best_error
        self._charge()
        if method not in self._finders or self._finders[method][1] != method.best_error:
            self._finders[method] = stage, method.best_error
        return stage if begins else None

    def close(self, method: Method, error: float) -> tuple[str, tuple[Stage, ...]]:
        """The name of the stage that found the best point of ``method``, whose error is ``error``, and all stages."""
        self._charge()
        finder = self._finders[method][0]
        finder.error = error
        return finder.method, tuple(self._stages.values())

    def _charge(self) -> None:
        self._current.evaluations += self._problem.evaluations - self._charged
        self._charged = self._problem.evaluations
