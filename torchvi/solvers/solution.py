"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """A point, how good it is, and why the run stopped.

    Attributes:
        x: copies of the variables, aligned with ``op.variables()``.
        error: the criterion, measured at ``x``. For a batch of games, the worst game's.
        errors: each game's error, shaped like the batch; a scalar tensor for a single problem.
        criterion: the name of the measure.
        converged: whether the run reached what was asked: ``error <= tol``, and any selection.
        status: ``"converged"``, ``"max_steps"``, ``"max_seconds"``, ``"diverged"``, ``"precision"``, ``"noise"``,
            ``"random"``, ``"infeasible"``, ``"stalled"`` or ``"selection"``.
        message: the status in a sentence, with what to try.
        steps, evaluations: the work done. Evaluations include those that measured the error.
        history: ``(step, least error so far)`` pairs, thinned to a few hundred.
        regularization: the weight a that ``stabilize`` chose, and otherwise 0.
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

    def __repr__(self) -> str:
        return (
            f"Solution(converged={self.converged}, status={self.status!r}, {self.criterion}={self.error:.3g}, "
            f"steps={self.steps}, evaluations={self.evaluations})"
        )
