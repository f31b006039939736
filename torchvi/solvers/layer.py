"""An equilibrium as a differentiable layer."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import ConvergenceWarning, NonFiniteError
from .._inputs import as_tensor, choice, count, function, number
from ..domains import Domain
from ..domains.block import Block
from ..domains.regularizers import Regularizer
from .driver.stall import PROGRESS, has_waited_too_long
from .general.mirror_prox import RestartedMirrorProx
from .implicit.backward import FixedPoint, is_small, name_rows, reaches_other_leaves
from .implicit.batch import Batch
from .linalg.probe import probe


class EquilibriumLayer(nn.Module):
    """``layer(x0, *theta)`` is the equilibrium of the field ``fn(x, *theta)``, one problem for each row of ``x0``.

    The result is differentiable, once, in ``theta``, in ``fn``'s parameters, and in a domain's tensors.
    The backward pass differentiates the fixed point x = prox(x - a g(x)), so its memory does not depend on the number
    of steps. Rows that miss ``tol``, or whose backward system is singular, are named in a ``ConvergenceWarning``.

    ``x0`` is ``(rows, ...)``, or a vector for one problem. ``fn`` always gets the whole batch, must be deterministic,
    and must keep the rows independent.

    Args:
        tol: the natural residual that each row has to reach: by default 1e-10 in float64 and 1e-5 in float32, times
            the size of the row's first field or point if that is above 1.
        max_steps: the limit on forward steps.
        backward: ``"direct"`` forms each row's Jacobian, ``"matrix_free"`` runs GMRES, and ``"auto"`` takes the first
            for up to 256 unknowns a row.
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
    ) -> None:
        super().__init__()
        Block(domain, regularizer)
        self.fn, self.domain, self.regularizer = function("fn", fn), domain, regularizer
        self.tol = None if tol is None else number("tol", tol, at_least=0)
        self.max_steps = count("max_steps", max_steps)
        self._backward = choice("backward", backward, ("auto", "direct", "matrix_free"))

    def forward(self, x0: Any, *theta: Any) -> Tensor:
        x0 = as_tensor("x0", x0)
        rows = Batch(lambda x: self.fn(x, *theta), Block(self.domain, self.regularizer), x0)
        with torch.no_grad():
            method = self._solve(rows, rows.flat(rows.block.set.project(x0)))
        x = method.best.x
        if torch.is_grad_enabled():
            leaf = x.clone().requires_grad_()
            g = rows.differentiable_field(leaf)
            image = rows.prox(leaf, g, _natural_step(g, leaf, method.step_size), euclidean=True)
            if reaches_other_leaves(image, leaf):
                x = FixedPoint.apply(image, x, (image, leaf), self._backward)
        return x.reshape(x0.shape).to(x0.dtype)

    def _solve(self, rows: Batch, x: Tensor) -> RestartedMirrorProx:
        """Mirror-prox. Small problems also try Newton's method, at intervals that double and so bound its share."""
        method = RestartedMirrorProx(rows, x, self.tol or 0.0, window=12 if len(x) > 16 else 40)
        undefined = ~method.point.g.isfinite().all(1)
        if undefined.any():
            raise NonFiniteError(f"fn is non-finite at x0 in {name_rows(undefined)}. Start where the field is defined.")
        if self.tol is None:
            size = torch.cat(method.point, 1).abs().amax(1, keepdim=True).clamp(min=1)
            method.tol = size * (1e-10 if x.dtype == torch.float64 else max(1e-5, 8 * rows.eps))
        mark, marked = method.best_error, 0
        newton_due = first_due = max(4, x.shape[1] // 4)
        while (failed := method.best_error > method.tol).any():
            if method.steps >= self.max_steps or has_waited_too_long(method.steps, marked):
                warnings.warn(
                    f"EquilibriumLayer did not converge in {name_rows(failed)}: the residual is up to "
                    f"{float(method.best_error[failed].max()):.3g} after {method.steps} steps, so their outputs and "
                    "gradients are unreliable. Check that they are monotone and have a solution, or raise tol or "
                    "max_steps.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
                break
            method.step()
            if method.steps == newton_due and is_small(x):
                newton_due *= 2
                with suppress(RuntimeError):  # fn may have no derivative, which the forward pass does not need
                    method.offer(rows.newton_point(method.best.x, method.step_size, failed, method.steps > first_due))
            if (progress := method.best_error < PROGRESS * mark).any():
                mark, marked = torch.where(progress, method.best_error, mark), method.steps
        return method


def _natural_step(g: Tensor, leaf: Tensor, fallback: Tensor) -> Tensor:
    """About 1 / L for each row, which makes the backward system's entries of order 1."""
    if not g.requires_grad:
        return fallback.clamp(max=1)
    direction = probe(g)
    (image,) = torch.autograd.grad(g, leaf, direction, retain_graph=True, materialize_grads=True)
    step = direction.norm(dim=1, keepdim=True) / image.norm(dim=1, keepdim=True)
    return torch.where((step > 0) & (step < math.inf), step, fallback.clamp(max=1))
