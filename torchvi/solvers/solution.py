"""What a solve returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._common.errors import ConvergenceWarning
from .._stacks import whole
from .driver.explanation import explain
from .driver.run import Outcome, Run
from .driver.trace import Stage


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """A point, how good it is, and why the run stopped.

    Attributes:
        x: copies of the variables, aligned with ``op.variables()``.
        error: the criterion, measured at ``x``. For a batch of games, the worst game's.
        errors: each game's error, shaped like the batch; a scalar tensor for a single problem.
        criterion: the name of the measure. ``"weak_gap_bound"`` assumes that the field is monotone.
        converged: whether the run reached what was asked: ``error <= tol``, and any selection.
        status: ``"converged"``, ``"max_steps"``, ``"max_seconds"``, ``"diverged"``, ``"precision"``, ``"noise"``,
            ``"random"``, ``"infeasible"``, ``"stalled"``, ``"uncertified"`` or ``"selection"``.
        message: the status in a sentence, with what to try.
        steps: the steps taken.
        evaluations: the calls of the field, including those that measured the error.
        history: ``(step, least error so far)`` pairs, thinned to a few hundred.
        regularization: the weight a that ``stabilize`` chose, and otherwise 0.
        method: the method of the stage that found ``x``, such as ``"mirror-prox"`` or an optimizer's name.
        trace: the stages, in the order in which they began. Each has ``method``, ``reason``, ``evaluations`` and
            ``error``, and their evaluations add up to the total.
    """

    x: tuple[Tensor, ...]
    error: float
    errors: Tensor
    criterion: str
    converged: bool
    status: str
    message: str
    steps: int
    evaluations: int
    history: list[tuple[int, float]]
    regularization: float = 0.0
    method: str = ""
    trace: tuple[Stage, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Solution(converged={self.converged}, status={self.status!r}, {self.criterion}={self.error:.3g}, "
            f"steps={self.steps}, evaluations={self.evaluations})"
        )


def finish(run: Run, outcome: Outcome, regularization: float = 0.0) -> Solution:
    """The solution that the operator holds now. It warns unless the run has converged."""
    problem = run.problem
    steps = run.budget.steps
    status, error, method, remark, criterion = outcome
    problem.criterion = criterion or problem.criterion
    run.reporter.write(method, error, problem.space.read())
    run.reporter.close()
    name, stages = run.reporter.trace.close(method, error)
    message = explain(status, problem, error, run.tol, steps) + remark
    if status != "converged":
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Solution(
        x=tuple(whole(variable.detach()).clone() for variable in problem.space.variables),
        error=error,
        errors=torch.tensor(error, dtype=torch.float64, device="cpu") if problem.game is None else problem.game.gaps(),
        criterion=problem.criterion,
        converged=status == "converged",
        status=status,
        message=message,
        steps=steps,
        evaluations=problem.evaluations,
        regularization=regularization,
        history=run.reporter.history(error),
        method=name,
        trace=stages,
    )
