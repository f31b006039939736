"""The derivative of a fixed point, by the implicit function theorem."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from ..._errors import ConvergenceWarning
from ..linalg.jacobian import Pullback
from ..linalg.linear import solve_direct, solve_matrix_free
from .forward import is_small, name_rows


class FixedPoint(torch.autograd.Function):
    """Gives the solution ``x`` of x = T(x) its gradient.

    ``graph`` holds T(x), the leaf x that it was computed from, and the units in which the entries are comparable, all
    ``(rows, width)``. A gradient v in the solution becomes the gradient u in ``image``, where (I - dT/dx)' u = v, and
    autograd takes it on from there. Only the first ``n`` entries of a row have to be unique: redundant constraints
    leave their multipliers undetermined. ``slope`` may be a function that gives dT/dx more cheaply than autograd.
    """

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, x: Tensor, graph: tuple[Tensor, ...], backward: str, n: int, slope: Any
    ) -> Tensor:
        ctx.save_for_backward(*graph)
        ctx.method, ctx.n, ctx.slope = backward, n, slope
        return x.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        image, leaf, units = ctx.saved_tensors
        with torch.no_grad():
            pullback = Pullback(image, [leaf])
            if ctx.method == "direct" or (ctx.method == "auto" and is_small(v)):
                matrix = (pullback.rows_of_jacobian() if ctx.slope is None else ctx.slope()) * -units[..., None]
                matrix = matrix.div_(units[:, None]).mT
                matrix.diagonal(dim1=1, dim2=2).add_(1)
                u, singular = solve_direct(matrix, v / units, ctx.n)
            else:
                u, singular = solve_matrix_free(lambda u: u - pullback(u * units) / units, v / units, ctx.n)
            u = u * units
        if singular.any():
            warnings.warn(
                f"The equilibrium's backward system is singular, or too badly conditioned, in {name_rows(singular)}. "
                "The equilibrium there may not be unique, and the gradient is only a least-squares guess. Add a small "
                "strongly monotone term, such as 1e-3 * x, to the field.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return FirstOrderOnly.apply(u, image, v) if torch.is_grad_enabled() else u, None, None, None, None, None


class FirstOrderOnly(torch.autograd.Function):
    """Passes a gradient on, tied to all that it depends on, so that any attempt to differentiate it arrives here."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise RuntimeError(
            "An equilibrium can be differentiated only once, and this is a second derivative. Take finite differences "
            "of the gradient, or detach it."
        )
