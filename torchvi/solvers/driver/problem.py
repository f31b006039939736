"""An operator and a criterion, as the solvers see them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._inputs import choice
from ...operators import MatrixGame, Operator
from ...operators.view import View

Criterion = str | Callable[[Operator], float]


def default_tol(dtype: torch.dtype) -> float:
    return {torch.float64: 1e-8, torch.float32: 1e-4}.get(dtype, 1e-1 if dtype == torch.bfloat16 else 1e-2)


class Problem:
    """Evaluates and measures flat points, and counts the evaluations."""

    def __init__(self, op: Operator, criterion: Criterion = "auto") -> None:
        self.view = View(op)
        self.op, self.space, self.noisy, self.evaluations = op, self.view.space, self.view.noisy, 0
        self.game = self.view.core if isinstance(self.view.core, MatrixGame) else None
        self._custom = criterion if callable(criterion) else None
        self.criterion = getattr(criterion, "__name__", "custom") if callable(criterion) else criterion
        if self._custom is None or getattr(criterion, "__module__", "") == "torchvi.criteria":
            self._custom, self.criterion = None, self._resolve(self.criterion)

    def _resolve(self, name: str) -> str:
        choice("criterion", name, ("auto", "residual", "strong_gap", "duality_gap", "weak_gap"))
        if name in ("duality_gap", "weak_gap") and self.game is None:
            raise ValueError(
                f"criterion={name!r} is only a lower estimate for this operator, so it cannot prove convergence. "
                "Use 'auto': the strong gap bounds it from above."
            )
        if name == "strong_gap" and not self.space.bounded():
            raise ValueError("criterion='strong_gap' needs a bounded built-in domain for every player. Use 'residual'.")
        return name if name != "auto" else "strong_gap" if self.space.bounded() else "residual"

    @property
    def is_custom(self) -> bool:
        return self._custom is not None

    @property
    def measures_game(self) -> bool:
        """Whether the criterion is a matrix game's gap."""
        return self.game is not None and self._custom is None and self.criterion != "residual"

    def field(self, x: Tensor, *, exact: bool = False) -> Tensor:
        self.evaluations += 1
        return self.view.field(x, exact=exact)

    def counted_closure(self) -> Any:
        """The operator's closure, for an optimizer."""
        self.evaluations += 1
        return self.op.closure()()

    def error(self, x: Tensor, g: Tensor | None = None) -> float:
        """The criterion at ``x``. ``g`` is what ``field`` gave there, if it has been called."""
        space = self.space
        if self._custom is not None or self.measures_game or space.coarsest != space.dtype:
            space.write(x)
            x = space.read()  # as the variables can hold it
        if self._custom is not None:
            return float(self._custom(self.op))
        if self.game is not None and self.measures_game:
            return float(self.game._gaps().max())
        if g is None or self.noisy:
            g = self.field(x, exact=True)
        if not g.isfinite().all():
            return float("nan")
        return float(space.residuals(x, g).norm()) if self.criterion == "residual" else space.gap(x, g)


class OneRow:
    """A problem as a batch of one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space, self.eps = problem, problem.space, problem.space.eps

    def field(self, x: Tensor) -> Tensor:
        return self.problem.field(x[0])[None]

    def prox(self, x: Tensor, g: Tensor, step: Tensor) -> Tensor:
        return self.space.prox(x[0], g[0], float(step))[None]

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return self.space.divergences(z[0], x[0])[None]

    def error(self, x: Tensor, g: Tensor) -> Tensor:
        dtype = torch.float32 if x.device.type == "mps" else torch.float64
        return x.new_full((1, 1), self.problem.error(x[0], g[0]), dtype=dtype)
