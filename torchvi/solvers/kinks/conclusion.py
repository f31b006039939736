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
_MARGIN = 0.99  # the verdict works the bound out again, with other rounding


def conclude_with_kinks(run: Run, general: Any, start: Tensor, make_general: Callable[[], Method] | None) -> Outcome:
    """``general`` has stopped at a jump, and goes on if this is of no use. It is ``None`` for a named method."""
    problem = run.problem
    space = problem.space
    usual = problem.criterion
    first = problem.error(start)
    method = Kinked(problem, _MARGIN * run.tol, start, start if general is None else general.best())
    problem.criterion = CRITERION
    status = run.drive(method)
    bound = method.verdict()
    problem.criterion = usual
    limit = status if status in ("max_steps", "max_seconds") else None
    at_floor = method.is_rounding(bound)
    settled = at_floor or bound <= run.tol
    if space.bounded():
        error = bound
        useful = bound <= run.tol or bound < (first if general is None else general.best_error)
    else:  # beside a kink the residual can exceed the start's, so a bound that has settled may speak for the point
        error = problem.error(method.best())
        useful = settled or (bound < _GAIN * method.first_bound and error <= first)
    remark = "" if method.monotone else _NOT_MONOTONE
    if not useful and general is None:
        space.write(start)
        return Outcome("converged" if first <= run.tol else limit or "stalled", first, method, remark)
    if not useful:
        general.ended = None
        general.stops_at_jumps = False
        return run.conclude(general)._replace(remark=remark)

    if at_floor and space.bounded():
        run.allow_rounding(bound, method.least_scale())
    space.write(method.best())
    if make_general is not None and not (space.bounded() and bound <= run.tol) and not run.budget.exhausted():
        outcome = run.conclude(make_general())  # the solution itself may lie clear of the kinks
        if outcome.status == "converged":
            return outcome
        space.write(method.best())

    if space.bounded():
        problem.criterion = CRITERION
        status = "converged" if bound <= run.tol else limit or ("precision" if at_floor else "stalled")
        return Outcome(status, bound, method, _ASSUMPTION)
    if general is None and error <= run.tol:
        return Outcome("converged", error, method)
    if error > first:
        problem.criterion = "local_gap_bound"
        error = bound
    return Outcome(limit or "uncertified", error, method, _LOCAL.format(radius=method.radius, bound=bound))
