"""The derivative of a fixed point, by the implicit function theorem."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._errors import ConvergenceWarning
from ..linalg.jacobian import jacobian
from ..linalg.linear import solve_direct, solve_matrix_free

_DIRECT_SIZE = 256
_DIRECT_ENTRIES = 2**26


class FixedPoint(torch.autograd.Function):
    """Gives the solution ``x`` of x = T(x) its gradient.

    ``image`` is T(x) with its graph, and ``leaf`` the x in that graph, both ``(rows, n)``. A gradient v in the solution
    becomes the gradient u in ``image``, where (I - dT/dx)' u = v, and autograd takes it on from there.
    """

    @staticmethod
    def forward(ctx: Any, image: Tensor, x: Tensor, graph: tuple[Tensor, Tensor], backward: str) -> Tensor:
        ctx.save_for_backward(*graph)
        ctx.method = backward
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        image, leaf = ctx.saved_tensors
        if ctx.method == "direct" or (ctx.method == "auto" and is_small(v)):
            matrix = -jacobian(image, [leaf]).mT
            matrix.diagonal(dim1=1, dim2=2).add_(1)
            u, singular = solve_direct(matrix, v)
        else:
            u, singular = solve_matrix_free(
                lambda u: u - torch.autograd.grad(image, leaf, u, retain_graph=True, materialize_grads=True)[0], v
            )
        if singular.any():
            warnings.warn(
                f"EquilibriumLayer's backward system is singular, or too badly conditioned, in {name_rows(singular)}. "
                "The equilibrium there may not be unique, and the gradient is only a least-squares guess. Add a small "
                "strongly monotone term, such as 1e-3 * x, to the field.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return u, None, None, None


def is_small(x: Tensor) -> bool:
    """Whether the rows' Jacobians are cheap to form."""
    return x.shape[1] <= _DIRECT_SIZE and x.numel() * x.shape[1] <= _DIRECT_ENTRIES


def name_rows(flags: Tensor) -> str:
    rows = flags.flatten().nonzero()[:, 0].tolist()
    return f"rows {rows[:20]}" + (f" and {len(rows) - 20} more" if len(rows) > 20 else "")


def reaches_other_leaves(output: Tensor, leaf: Tensor) -> bool:
    """Whether anything but ``leaf`` needs a gradient in ``output``'s graph."""
    waiting: list[Any] = [output.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if getattr(node, "variable", leaf) is not leaf:
                return True
            waiting += [parent for parent, _ in node.next_functions]
    return False
