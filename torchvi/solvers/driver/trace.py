"""Which method did what in a run."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..table import Row
from .method import Method
from .problem import Problem

ASKED = "it was asked for"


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
        self._stages: dict[tuple[str, str], Stage] = {}
        self._charged = 0

    def __len__(self) -> int:
        return len(self._stages)

    def note(self, method: Method) -> Stage | None:
        """Call it after each step. It returns the stage, if that has just begun."""
        known = len(self._stages)
        self._current = self._stage(method.row)
        self._current.error = method.best_error
        self._charge()
        if method.finder is None or method.finder[1] != method.best_error:
            method.finder = method.row, method.best_error
        return self._current if len(self._stages) > known else None

    def close(self, method: Method, error: float) -> tuple[str, tuple[Stage, ...]]:
        """The name of the stage that found the best point of ``method``, whose error is ``error``, and all stages."""
        assert method.finder is not None
        self._charge()
        finder = self._stage(method.finder[0])
        finder.error = error
        return finder.method, tuple(self._stages.values())

    def _stage(self, row: Row) -> Stage:
        key = row.method, row.reason if self._problem.method is None else ASKED
        if key not in self._stages:
            self._stages[key] = Stage(method=row.method, reason=key[1])
        return self._stages[key]

    def _charge(self) -> None:
        self._current.evaluations += self._problem.evaluations - self._charged
        self._charged = self._problem.evaluations
