"""Runs the methods for kinks, and says what their answer proves."""

from __future__ import annotations

from torch import Tensor

from ..driver.run import Outcome, Run
from ..driver.verdict import judge
from .method import CRITERION, Kinked

_ASSUMPTION = (
    " The error is a bound on the weak gap, and on a saddle's duality gap, which holds at kinks too. It assumes a "
    "monotone field, which no test refuted."
)
_NOT_MONOTONE = " The field jumps, and is not monotone or not finite everywhere, so there is no certificate for kinks."
_LOCAL = " If the field is monotone, the weak gap against the points within {radius:.3g} of x is at most {bound:.3g}."
_GAIN = 0.1  # without bounds, the answer is preferred once its local bound has fallen to this share
_MARGIN = 0.99  # the verdict works the bound out again, with other rounding


def conclude_with_kinks(run: Run, start: Tensor, x: Tensor) -> tuple[Outcome, bool]:
    """Go on from ``x``, and return also whether that was of use. If not, the outcome is that of ``start``."""
    problem = run.problem
    usual = problem.criterion
    first = problem.error(start)
    method = Kinked(problem, _MARGIN * run.tol, start, x)
    problem.criterion = CRITERION
    status = run.drive(method)
    bound = method.verdict()
    problem.criterion = usual
    limit = status if status in ("max_steps", "max_seconds") else None
    at_floor = method.is_rounding(bound)
    if not problem.space.bounded():
        error = problem.error(method.best())
        # Beside a kink the residual can exceed the start's, so a bound that has settled may speak for the point.
        if at_floor or bound <= run.tol or (bound < _GAIN * method.first_bound and error <= first):
            problem.space.write(method.best())
            if judge(problem, error, run.tol, thorough=False).status == "converged":
                return Outcome("converged", error, method), True
            outcome = Outcome(limit or "uncertified", error, method, _LOCAL.format(radius=method.radius, bound=bound))
            return outcome if error <= first else outcome._replace(error=bound, criterion="local_gap_bound"), True
    elif bound <= run.tol or bound < problem.error(x):
        if at_floor:
            run.allow_rounding(bound, method.least_scale())
        problem.space.write(method.best())
        status = "converged" if bound <= run.tol else limit or ("precision" if at_floor else "stalled")
        return Outcome(status, bound, method, _ASSUMPTION, CRITERION), True
    problem.space.write(start)
    status = "converged" if first <= run.tol else limit or "stalled"
    return Outcome(status, first, method, "" if method.monotone else _NOT_MONOTONE), False
