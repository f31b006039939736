"""Stable solutions of problems whose data are inexact."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._inputs import choice, number
from ..operators import Operator
from .driver.method import Planned
from .driver.problem import Problem
from .driver.run import Run
from .selection.path import Path, Steps
from .selection.stabilizers import Stabilizer
from .solution import Solution

_MAX_DECADES = 40


def stabilize(
    op: Operator,
    delta: float,
    rule: str = "a_priori",
    *,
    norm_bound: float | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """Solve a monotone problem whose field is known only to within ``delta * (1 + |x|)``, by adding ``a * x`` to it.

    As ``delta`` shrinks, the result tends to the exact problem's least-norm solution, which solving the perturbed
    problem outright need not do. The answer is left in ``op``, the weight a is the solution's ``regularization``, and
    its ``error`` is the residual of the regularized problem. Random noise in ``op`` widens ``tol`` by its own size.

    Args:
        rule: how a is chosen. ``"a_priori"``: a = sqrt(L delta), for L an estimate of the field's slope.
            ``"residual"``: the largest a whose solution has a residual of at most ``delta^(3/4) L^(1/4) (1 + |x|)`` in
            the problem as given. With ``delta`` itself there, a would be of order ``delta``, and the error would not
            vanish. ``"quasi_solution"``: the a at which the solution's norm meets ``norm_bound``.
        norm_bound: for ``"quasi_solution"``, a bound on the norm of the exact solution. The limit is the least-norm
            solution only if the bound is tight.
        tol, max_steps, max_seconds: as in ``solve``.
    """
    delta = number("delta", delta, above=0)
    if (choice("rule", rule, ("a_priori", "residual", "quasi_solution")) == "quasi_solution") != (
        norm_bound is not None
    ):
        raise ValueError("norm_bound goes with rule='quasi_solution', which needs it. Pass both, or neither.")
    bound = None if norm_bound is None else number("norm_bound", norm_bound, above=0)
    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(op, "residual")
        run = Run(problem, tol, max_steps, max_seconds)
        with problem.view.buffers_kept():
            method = _Stabilization(problem, delta, rule, bound, run.tol)
            run.tol = method.tol
            status = run.drive(method)
            return run.finish(status, method.residual(), method.path.alpha)


class _Stabilization(Planned):
    """Moves along the path to the weight that the rule asks for."""

    def __init__(self, problem: Problem, delta: float, rule: str, bound: float | None, tol: float) -> None:
        self.problem, self.path = problem, Path(problem, Stabilizer(problem.space), tol / 10)
        self.tol = tol + 4 * self.path.noise
        self.plan = self._plan(delta, rule, bound)

    def best(self) -> Tensor:
        return self.path.x

    def residual(self) -> float:
        """The residual of the regularized problem at the path's point."""
        if self.best_error < math.inf:
            return self.best_error
        return self._residual(self.path.alpha if self.path.alpha < math.inf else 0.0)

    def _residual(self, alpha: float) -> float:
        x = self.path.x
        return float(self.problem.space.residuals(x, self.problem.field(x) + alpha * x).norm())

    def _plan(self, delta: float, rule: str, bound: float | None) -> Iterator[None]:
        path = self.path
        if rule == "a_priori":
            arrived = yield from path.go_to(math.sqrt(path.scale * delta))
        elif bound is None:
            level = delta**0.75 * path.scale**0.25
            arrived = yield from self._search(lambda: self._residual(0.0) <= level * (1 + float(path.x.norm())), delta)
        else:
            arrived = yield from self._search(lambda: float(path.x.norm()) >= bound, delta)
        if arrived:
            self.error = self.best_error = self._residual(path.alpha)
        else:
            self.shortfall = "selection"

    def _search(self, is_small_enough: Callable[[], bool], least: float) -> Steps:
        """Go to the largest weight that passes the test, by decades and then by bisection; or else to ``least``."""
        path = self.path
        high = low = max(1e6 * path.scale, least)
        for _ in range(_MAX_DECADES):
            if not (yield from path.go_to(low)):
                return False
            if is_small_enough():
                break
            if low <= least:
                return True
            high, low = low, max(low / 10, least)
        while high > low * (1 + 1e-6):
            middle = math.sqrt(low * high)
            if not (yield from path.go_to(middle)):
                return False
            low, high = (middle, high) if is_small_enough() else (low, middle)
        return (yield from path.go_to(high))
