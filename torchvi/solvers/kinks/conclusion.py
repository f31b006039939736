"""Decides between the answer of the method for kinks and that of the general one, which met the jump."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..driver.method import Method
from ..driver.run import Outcome, Run
from .method import CRITERION, Kinked

_ASSUMPTION = (
    " The field jumps, so the error is a bound on the weak gap, and on a saddle's duality gap. It assumes a monotone "
    "field, which no test refuted."
)
_NOT_MONOTONE = " The field jumps, and is not monotone or not finite everywhere, so there is no certificate for kinks."
_LOCAL = " If the field is monotone, the weak gap against the points within {radius:.3g} of x is at most {bound:.3g}."
_GAIN = 0.1  # without bounds, the answer is preferred once its local bound has fallen to this share
_ROUNDINGS = 4.0  # a bound within this factor of its allowance for rounding is as small as the dtype allows
_MARGIN = 0.99  # the verdict works the bound out again, with other rounding


def conclude_with_kinks(run: Run, general: Any, start: Tensor, make_general: Callable[[], Method]) -> Outcome:
    """``general`` has stopped at a jump. It goes on if the other method turns out to be of no use."""
    problem = run.problem
    space = problem.space
    usual = problem.criterion
    method = Kinked(problem, _MARGIN * run.tol, start, general.best())
    problem.criterion = CRITERION
    status = run.drive(method)
    bound = method.verdict()
    problem.criterion = usual
    useful = bound < (general.best_error if space.bounded() else _GAIN * method.first_bound) or bound <= run.tol
    if not useful:
        general.ended = None
        general.stops_at_jumps = False
        return run.conclude(general)._replace(remark="" if method.monotone else _NOT_MONOTONE)

    at_floor = bound <= _ROUNDINGS * method.floor()
    if at_floor and space.bounded():
        run.allow_rounding(bound)
    space.write(method.best())
    if not (space.bounded() and bound <= run.tol) and not run.budget.exhausted():
        outcome = run.conclude(make_general())  # the solution itself may lie clear of the kinks
        if outcome.status == "converged":
            return outcome
        space.write(method.best())

    if not space.bounded():
        error = problem.error(method.best())
        status = status if status in ("max_steps", "max_seconds") else "uncertified"
        return Outcome(status, error, method, _LOCAL.format(radius=method.radius, bound=bound))
    problem.criterion = CRITERION
    if bound <= run.tol:
        status = "converged"
    elif status not in ("max_steps", "max_seconds"):
        status = "precision" if at_floor else "stalled"
    return Outcome(status, bound, method, _ASSUMPTION)
