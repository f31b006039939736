"""One call of ``solve`` or ``stabilize``, which may drive several methods in turn."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

from ..._common.inputs import number
from ...monitor import Monitor
from .budget import Budget
from .diagnosis import Travel, diagnose
from .loop import drive
from .method import Method
from .problem import Problem, default_tol
from .report import Reporter
from .verdict import judge

_ATTEMPTS = 4  # times that a method may claim convergence, each at a tighter tolerance than the last
_TIGHTER = 0.25


class Outcome(NamedTuple):
    """How a run ended. The operator holds the point, and ``error`` was measured there."""

    status: str
    error: float
    method: Method


class Run:
    """The tolerance, the budget and the reports of one call."""

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        budget: Budget,
        monitor: Monitor | None = None,
        progress: bool | None = None,
    ) -> None:
        self.problem, self.budget, self.reporter = problem, budget, Reporter(problem, budget, monitor, progress)
        self.tol = default_tol(problem.space.coarsest) if tol is None else number("tol", tol, at_least=0)
        self._travel = Travel(problem.space.read())

    def drive(self, method: Method) -> str:
        """Run ``method``, and leave its best point in the operator, even after an exception."""

        def report(method: Method) -> None:
            self.reporter(method)
            self._travel.note(self.budget.steps, method)

        try:
            status = drive(method, self.budget, report)
            self._travel.end(method)
            return status
        except BaseException:
            with suppress(Exception):
                method.salvage()
            raise
        finally:
            self.problem.space.write(method.best())
            self.reporter.close()

    def conclude(self, method: Method) -> Outcome:
        """Run ``method`` until the verdict agrees that it has converged, or it can do no more."""
        for _ in range(_ATTEMPTS):
            status, latest = self.drive(method), self._travel.latest
            verdict = judge(self.problem, method.best_error, self.tol, thorough=status == "converged")
            if (
                verdict.status in ("converged", "random")
                or status != "converged"
                or not 0 < method.best_error < math.inf
            ):
                break
            method.tol = _TIGHTER * method.best_error
            method.resume(latest)
        if verdict.status != "unfinished":
            status = verdict.status
        elif status == "converged":
            status = "precision"
        else:
            status = diagnose(self.problem, status, verdict.error, self.tol, self.budget, self._travel.ran_away)
        return Outcome(status, verdict.error, method)
