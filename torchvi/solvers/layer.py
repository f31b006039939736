"""An equilibrium as a differentiable layer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import ConvergenceWarning
from .._inputs import as_tensor, choice, count, function, number
from ..domains import Domain
from ..domains.block import Block
from ..domains.regularizers import Regularizer
from ..operators._autograd.gradients import walk
from .driver.budget import Budget
from .driver.loop import drive
from .implicit.backward import FixedPoint
from .implicit.batch import Batch
from .implicit.constraints import RowConstraints
from .implicit.forward import RowSolver, name_rows
from .implicit.honesty import hidden_rows
from .linalg.jacobian import Pullback


class EquilibriumLayer(nn.Module):
    """A layer whose output is an equilibrium, or the solution of a convex program, and can be trained through.

    ``layer(x0, *theta)`` solves one problem for each row of ``x0``, with the field ``fn(x, *theta)``. The result is
    differentiable, once, in ``theta``, in the functions' own parameters, and in a domain's or regularizer's tensors.
    The backward pass solves a linear system, so its memory does not depend on the number of forward steps. Rows that
    were not solved, or whose gradient cannot be trusted, are named in a ``ConvergenceWarning``.

    Args:
        fn: the field. It gets the whole batch, must be deterministic, and must keep the rows independent.
        domain: the set that each row stays in.
        regularizer: an ``L1`` or ``Hinge`` term.
        tol: the natural residual that each row has to reach. By default rows are solved to a relative accuracy near
            the dtype's, whatever the start and the field's scale.
        max_steps: the limit on forward steps.
        backward: ``"direct"`` forms each row's Jacobian, ``"matrix_free"`` runs GMRES, and ``"auto"`` takes the first
            for up to 256 unknowns a row.
        inequalities: a function of ``(x, *theta)`` that returns ``(rows, m)`` values, to be kept at or below 0.
        equalities: the same, for values to be kept at 0.

    Example:
        >>> nearest = vi.EquilibriumLayer(lambda x, target: x - target, vi.Box(0, 1))
        >>> target = torch.tensor([[0.5, 2.0]], requires_grad=True)
        >>> nearest(torch.zeros(1, 2), target).sum().backward()
        >>> target.grad  # an entry that is held at a bound does not respond
        tensor([[1., 0.]])
    """

    def __init__(
        self,
        fn: Callable[..., Tensor],
        domain: Domain | None = None,
        regularizer: Regularizer | None = None,
        tol: float | None = None,
        *,
        max_steps: int = 20_000,
        backward: str = "auto",
        inequalities: Callable[..., Tensor] | None = None,
        equalities: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        Block(domain, regularizer)
        self.fn, self.domain, self.regularizer = function("fn", fn), domain, regularizer
        self.inequalities = None if inequalities is None else function("inequalities", inequalities)
        self.equalities = None if equalities is None else function("equalities", equalities)
        self.tol = None if tol is None else number("tol", tol, at_least=0)
        self.max_steps = count("max_steps", max_steps)
        self._backward = choice("backward", backward, ("auto", "direct", "matrix_free"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        absent = {name: None for name in ("inequalities", "equalities") if name not in state["_modules"]}
        super().__setstate__(absent | state)  # the first release's pickles have no constraints

    def forward(self, x0: Any, *theta: Any, return_multipliers: bool = False) -> Any:
        """The solutions, shaped like the start ``x0``: ``(rows, ...)``, or a vector for one problem.

        With ``return_multipliers`` it returns ``(x, multipliers)``, with the inequalities' first in each row.
        """
        tracked = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.no_grad():
            theta = tuple(t.clone() if isinstance(t, Tensor) and t.is_inference() else t for t in theta)
            x0, constraints = as_tensor("x0", x0), RowConstraints(self.inequalities, self.equalities, theta)
            rows = Batch(lambda x: self.fn(x, *theta), Block(self.domain, self.regularizer), x0, constraints)
            z = self._solve(rows)
        if tracked:
            z = self._attach(rows, z, [t for t in (*theta, *self.parameters()) if isinstance(t, Tensor)])
        x, multipliers = z[:, : rows.n].reshape(x0.shape).to(x0.dtype), z[:, rows.n :].to(x0.dtype)
        return (x, multipliers if x0.ndim > 1 else multipliers[0]) if return_multipliers else x

    def _solve(self, rows: Batch) -> Tensor:
        solver, budget = RowSolver(rows, self.tol), Budget(self.max_steps)
        if drive(solver, budget) != "converged":
            warnings.warn(
                f"EquilibriumLayer did not converge in {name_rows(solver.failed())}: the "
                f"{'relative error' if self.tol is None else 'residual'} is up to {solver.best_error:.3g} after "
                f"{budget.steps} steps, so their outputs and gradients are unreliable. Check that they are monotone "
                "and have a solution, or raise tol or max_steps.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return solver.best()

    def _attach(self, rows: Batch, z: Tensor, given: list[Tensor]) -> Tensor:
        """``z`` with its gradient, if anything that it depends on wants one."""
        leaf = z.clone().requires_grad_()
        g = rows.differentiable_field(leaf)
        pullback = Pullback(g, [leaf])
        with torch.no_grad():
            scales = rows.scales or rows.local_scales(z, g.detach(), pullback)
        image = rows.prox(leaf, g, scales.steps, euclidean=True)
        wanted = any(other is not leaf for other in walk([image]).leaves)
        with torch.no_grad():
            checked = wanted or any(tensor.requires_grad for tensor in given)
            hidden = hidden_rows(rows, z, pullback) if checked else z.new_zeros(0)
        if hidden.any():
            warnings.warn(
                f"EquilibriumLayer's field changes in a way that autograd does not see, in {name_rows(hidden)}, so the "
                "gradient will be wrong. Pass create_graph=True to any autograd.grad inside fn, and do not detach x.",
                ConvergenceWarning,
                stacklevel=2,
            )
        if not wanted:
            return z
        with torch.no_grad():
            known = rows.known_jacobian(pullback)
        slope = None if known is None else partial(rows.fixed_point_slope, z, g.detach(), scales.steps, known)
        return FixedPoint.apply(image, z, (image, leaf, scales.units), self._backward, rows.n, slope)
