"""Stable solutions of problems whose data are inexact."""

from __future__ import annotations

import math

import torch

from .._common.inputs import choice, number
from .._common.precision import full_precision
from ..operators import Operator
from .driver.budget import Budget
from .driver.run import Run
from .selection.stabilization import Regularized, Stabilization
from .solution import Solution, finish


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
        op: the problem with the inexact field.
        delta: the size of that field's error.
        rule: how a is chosen. ``"a_priori"``: a = sqrt(L delta), for L an estimate of the field's slope.
            ``"residual"``: the largest a whose solution has a residual of at most ``delta^(3/4) L^(1/4) (1 + |x|)`` in
            the problem as given. With ``delta`` itself there, a would be of order ``delta``, and the error would not
            vanish. ``"quasi_solution"``: the a at which the solution's norm meets ``norm_bound``.
        norm_bound: for ``"quasi_solution"``, a bound on the norm of the exact solution. The limit is the least-norm
            solution only if the bound is tight.
        tol: the residual to reach: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps: a limit on the steps.
        max_seconds: a limit on the time.

    Returns:
        A ``Solution``.

    Example:
        >>> line = vi.Field(lambda v: (v.sum() - 2).expand(2), [3.0, 0.0])  # all points with v1 + v2 = 2 solve it
        >>> vi.stabilize(line, delta=1e-8).x[0].round(decimals=3).tolist()
        [1.0, 1.0]
    """
    delta = number("delta", delta, above=0)
    if (choice("rule", rule, ("a_priori", "residual", "quasi_solution")) == "quasi_solution") != (
        norm_bound is not None
    ):
        raise ValueError("norm_bound goes with rule='quasi_solution', which needs it. Pass both, or neither.")
    bound = None if norm_bound is None else number("norm_bound", norm_bound, above=0)
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        problem = Regularized(op)
        run = Run(problem, tol, Budget(max_steps, max_seconds))
        run.start()
        with problem.view.buffers_kept():
            method = Stabilization(problem, delta, rule, bound, run.tol)
            run.tol = method.tol
            outcome = run.conclude(method)
            if outcome.error == math.inf:  # it never reached the rule's weight
                outcome = outcome._replace(error=method.residual())
                problem.space.write(method.best())
            return finish(run, outcome, method.path.alpha)
