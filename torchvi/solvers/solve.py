"""Solving an operator to a tolerance."""

from __future__ import annotations

from contextlib import nullcontext

import torch

from .._inputs import choice
from ..monitor import Monitor
from ..operators import Operator
from .driver.diagnosis import is_trustworthy
from .driver.method import Method, Stepping, check_optimizer
from .driver.problem import Criterion, Problem
from .driver.randomness import has_fresh_noise, is_random
from .driver.run import Run
from .games.matrix import MatrixMethod
from .general.averaging import Denoising, Sampling
from .general.default import General
from .selection.select import Selection
from .solution import Solution


def solve(
    op: Operator,
    optimizer: torch.optim.Optimizer | None = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    criterion: Criterion = "auto",
    select: str | None = None,
    monitor: Monitor | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve ``op`` from its current point, leave the answer in it, and return a ``Solution``.

    A run that stops short returns its best point, with ``converged=False`` and a ``ConvergenceWarning``. After
    Ctrl-C or any other exception, the best point is in ``op``.

    Args:
        optimizer: one built on ``op``. By default the method is chosen from op's structure, and needs no step size.
        tol: the absolute error to reach: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps, max_seconds: limits. With neither, the general method and optimizers stop after 100,000 steps.
            A run that has stopped making progress ends sooner.
        criterion: ``"auto"`` is ``"strong_gap"`` on a bounded domain and ``"residual"`` otherwise. A ``MatrixGame``
            also takes ``"duality_gap"``. A function of ``op`` that returns a float serves too.
        select: ``"min_norm"``, or ``"max_entropy"`` on simplices, to pick among the solutions of a monotone problem.
        monitor: a ``Monitor``, for TensorBoard curves.
        progress: whether to show a progress bar. By default a long run shows one in a terminal or a notebook.
    """
    with torch.inference_mode(False), torch.no_grad():
        problem = Problem(op, criterion)
        run = Run(problem, tol, max_steps, max_seconds, monitor, progress)
        if optimizer is not None:
            check_optimizer(problem, optimizer)
        with problem.view.buffers_kept() if optimizer is None else nullcontext():
            shortfall = None
            if select is not None:
                selection = Selection(problem, choice("select", select, ("min_norm", "max_entropy")))
                status = run.drive(selection)
                shortfall = None if selection.settled else status
            method = _method(problem, optimizer, run.tol, warm=select is not None)
            status = run.drive(method)
            if not isinstance(method, Sampling) and is_random(problem, method.best(), calls=3):
                method = Sampling(problem, run.tol)  # it escaped the first look, and a draw may have been lucky
                if optimizer is None:
                    run.drive(method)
            if isinstance(method, Sampling):
                status = "random"
            elif status == "converged" and not is_trustworthy(problem, method.best_error, run.tol):
                status = "precision"
        return run.finish(shortfall if shortfall and status == "converged" else status, method.best_error)


def _method(problem: Problem, optimizer: torch.optim.Optimizer | None, tol: float, warm: bool) -> Method:
    """With ``warm``, the method has to stay near its starting point, which the matrix methods need not do."""
    if optimizer is not None:
        return Stepping(problem, optimizer)
    start = problem.space.read()
    if is_random(problem, start):
        return Sampling(problem, tol)
    if has_fresh_noise(problem, start):
        return Denoising(problem, tol)
    if problem.measures_game and not problem.noisy and not warm:
        return MatrixMethod(problem, tol)
    return General(problem, tol)
