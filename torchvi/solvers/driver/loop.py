"""The loop that drives every method."""

from __future__ import annotations

from collections.abc import Callable

from .budget import Budget
from .method import Method
from .stall import StallWatch

# where measuring costs an evaluation, it is done at each early step, then periodically
_EARLY_STEPS = 50
_PERIOD = 10


def drive(method: Method, budget: Budget, report: Callable[[Method], None] = lambda method: None) -> str:
    """Step until there is a reason to stop, and return it. ``"converged"`` is only the method's own claim."""
    watch = StallWatch(method)
    report(method)
    while not method.best_error <= method.tol:
        status = method.ended or budget.exhausted(method.step_limit)
        if status:
            method.measure()
            return "converged" if method.best_error <= method.tol else status
        method.step()
        budget.steps += 1
        if budget.steps < _EARLY_STEPS or budget.steps % _PERIOD == 0:
            method.measure()
        report(method)
        method.ended = method.ended or watch.status()
    return "converged"
