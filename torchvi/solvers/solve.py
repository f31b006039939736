"""Solving an operator to a tolerance."""

from __future__ import annotations

import math
from contextlib import nullcontext
from functools import partial

import torch

from .._common.inputs import choice
from .._common.precision import full_precision
from ..monitor import Monitor
from ..operators import Operator
from .driver.budget import Budget
from .driver.method import Method
from .driver.problem import Criterion, Problem
from .driver.randomness import has_fresh_noise, is_random
from .driver.run import Outcome, Run
from .games.extensive import GeneralTreeMethod, ZeroSumMethod
from .games.matrix import MatrixMethod
from .games.normal_form import NormalFormMethod
from .general.averaging import Denoising, Sampling
from .general.default import General
from .general.interior_aid import interior_aid
from .general.stepping import Stepping, check_optimizer
from .kinks.conclusion import conclude_with_kinks
from .kinks.method import NAMES as FOR_KINKS
from .selection.rescue import newton_aid
from .selection.select import Selection
from .solution import Solution, finish
from .table import METHODS, check_method


def solve(
    op: Operator,
    optimizer: torch.optim.Optimizer | None = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    criterion: Criterion = "auto",
    select: str | None = None,
    method: str | None = None,
    monitor: Monitor | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve ``op`` from its current point, leave the answer in it, and return a ``Solution``.

    A run that stops short returns its best point, with ``converged=False`` and a ``ConvergenceWarning``. After
    Ctrl-C or any other exception, the best point is in ``op``.

    Args:
        op: the problem, such as a ``MatrixGame``, ``Game``, ``Saddle`` or ``Field``.
        optimizer: one built on ``op``. By default the method is chosen from op's structure, and needs no step size.
        tol: the absolute error to reach. The default is 1e-8 in float64 and 1e-4 in float32 for a problem of ordinary
            size. It falls in proportion for one in small units, and rises to the rounding for one in large units.
        max_steps: a limit. With no limits, the general method and optimizers stop after 100,000 steps. A run that has
            stopped making progress ends sooner.
        max_seconds: a limit on the time, which is checked between steps.
        criterion: ``"auto"`` is ``"strong_gap"`` on a bounded domain and ``"residual"`` otherwise. If the field
            turns out to jump, it becomes ``"weak_gap_bound"``, a certificate for monotone fields. A ``MatrixGame``
            also takes ``"duality_gap"``. A function of ``op`` that returns a float serves too.
        select: ``"min_norm"``, or ``"max_entropy"`` on simplices, to pick among the solutions of a monotone problem.
            In float64 the pick is accurate to about 1e-4 of the solution's norm.
        method: the one method to run, such as ``"mirror-prox"``. docs/methods.md lists them. By default each takes
            over where another stalls, and ``Solution.trace`` tells which ran.
        monitor: a ``Monitor``, for TensorBoard curves.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns:
        A ``Solution``, with the point in ``x`` and its measured ``error``.

    Example:
        >>> solution = vi.solve(vi.MatrixGame([[0, -1, 2], [1, 0, -1], [-2, 1, 0]]), tol=1e-8)
        >>> solution.converged, solution.x[0]
        (True, tensor([0.2500, 0.5000, 0.2500], dtype=torch.float64))
    """
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        problem = Problem(op, criterion)
        run = Run(problem, tol, Budget(max_steps, max_seconds), monitor, progress)
        if optimizer is not None:
            check_optimizer(problem, optimizer)
        if select is not None:
            choice("select", select, ("min_norm", "max_entropy"))
        if method is not None and (optimizer is None or method != type(optimizer).__name__):
            if optimizer is not None or select is not None:
                raise ValueError("method runs alone, and optimizer and select bring their own. Pass one of the three.")
            check_method(problem, method)
            problem.method = method
        run.start()
        with problem.view.buffers_kept() if optimizer is None else nullcontext(), problem.view.constraints_named():
            if select is None:
                outcome = _conclude(run, optimizer, warm=False)
            else:
                selection = Selection(problem, select)
                shortfall = run.drive(selection)
                outcome = _conclude(run, optimizer, warm=True)
                if outcome.status == "converged" and not selection.vouches_for(problem.space.read()):
                    outcome = outcome._replace(status=shortfall)
        return finish(run, outcome)


def _conclude(run: Run, optimizer: torch.optim.Optimizer | None, warm: bool) -> Outcome:
    """Run the user's optimizer, or else the default method. A random field is averaged, and never certified."""
    problem = run.problem
    if optimizer is not None:
        return run.conclude(Stepping(problem, optimizer, run.tol))
    start = problem.space.read()
    if not is_random(problem, start):
        if problem.method in FOR_KINKS:
            problem.space.write(start)
            return conclude_with_kinks(run, None, start, None)
        outcome = run.conclude(_default_method(run, start, warm))
        if outcome.status == "jumps":
            outcome = conclude_with_kinks(run, outcome.method, start, partial(_general_method, run, warm))
        if outcome.status != "random" or not problem.allows("UniversalMirrorProx"):
            return outcome
    elif not problem.allows("UniversalMirrorProx"):
        problem.space.write(start)
        raise ValueError(
            f"method={problem.method!r} needs a field that is the same at each call, and this one is random. Call "
            ".eval() on modules and draw samples outside the function, or pass method='UniversalMirrorProx'."
        )
    problem.space.write(start)
    method = Sampling(problem, run.tol)
    run.drive(method)
    return Outcome("random", method.best_error, method)


def _default_method(run: Run, start: torch.Tensor, warm: bool) -> Method:
    """With ``warm``, the method has to stay near its start, which the methods for games need not do."""
    problem = run.problem
    averages = problem.method == "UniversalMirrorProx" or (problem.method is None and has_fresh_noise(problem, start))
    problem.space.write(start)
    if averages:
        return Denoising(problem, run.tol)

    def chosen(*names: str) -> bool:
        return not warm and METHODS[names[0]].applies(problem) and problem.method in (None, *names)

    if chosen("halpern", "interior-point"):
        matrix = problem.matrix(run.tol / 4 if problem.method is None else math.inf)
        if matrix is None:  # the rounding in the payoffs' sum is too large to ignore at this tolerance
            return NormalFormMethod(problem, problem.view.core.payoffs, run.tol)
        return MatrixMethod(problem, matrix, run.tol)
    if chosen("pure strategies", "logit path"):
        return NormalFormMethod(problem, problem.view.core.payoffs, run.tol)
    if chosen("best responses", "regret matching", "logit path"):
        return GeneralTreeMethod(problem, run.tol, run.budget)
    if chosen("linear program", "regret matching"):
        return ZeroSumMethod(problem, run.tol, run.budget)
    return _general_method(run, warm)


def _general_method(run: Run, warm: bool) -> General:
    problem = run.problem
    aids = [] if warm or problem.noisy else [interior_aid(problem, run.tol, run.budget)]
    if METHODS["newton"].applies(problem):
        aids.append(newton_aid(problem, run.tol))
    method = General(problem, run.tol, aids)
    method.stops_at_jumps = problem.chooses_criterion and problem.method is None and not (warm or problem.noisy)
    return method
