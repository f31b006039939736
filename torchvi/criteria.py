"""How far an operator's current point is from a solution.

Each function returns a float, leaves the variables and their ``.grad`` as they were, and sees through the noise of
an ``InexactOracle``. For a batch of matrix games, the gaps are those of the worst game.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._inputs import as_tensor, number
from .domains.convex import minimize
from .domains.product import Product, flatten, precise
from .operators import MatrixGame, Operator, Saddle
from .operators.base import require_operator, visiting
from .operators.bifunction import Bifunction
from .operators.call import Call
from .operators.inexact import without_noise

__all__ = ["distance", "duality_gap", "regularized_gap", "residual", "strong_gap", "weak_gap"]


def residual(op: Operator) -> float:
    """The natural residual |x - prox(x - g(x))|, which is zero exactly at a solution."""
    space, x, g = _state(op)
    return float(space.residuals(x, g).norm())


def strong_gap(op: Operator) -> float:
    """max over z of <g(x), x - z> + f(x) - f(z), in closed form. It can be infinite on an unbounded domain.

    For a monotone field it bounds the weak gap, and for a convex-concave saddle the duality gap.
    """
    if isinstance(game := without_noise(op), MatrixGame):
        return float(game._gaps().max())
    space, x, g = _state(op)
    return space.gap(x, g)


def weak_gap(op: Operator) -> float:
    """max over z of <g(z), x - z> + f(x) - f(z).

    Exact for a ``MatrixGame``. Otherwise the maximum is found numerically, through the field's derivative, and the
    result is a **lower estimate**: it can show that a point is bad, never that it is good.
    """
    if isinstance(without_noise(op), MatrixGame):
        return strong_gap(op)
    space = require_operator(op)._space()
    x = space.read()

    def negated(z: Tensor) -> tuple[float, Tensor]:
        space.write(z)
        with Call(exact=True, differentiable=True), torch.enable_grad():
            value = torch.dot(space.flatten(op._field()), space.flatten(space.variables) - x)
            return float(value.detach()), space.flatten(torch.autograd.grad(value, space.variables))

    with visiting(space.variables), op._buffers_kept():
        return max(space.value(x) - minimize(space, negated, x)[0], 0.0)


def duality_gap(op: Operator) -> float:
    """max over v of f(x, v) minus min over u of f(u, y), regularizers included, for a saddle function f.

    Exact for a ``MatrixGame``. For a ``Saddle`` the best responses are found numerically, so the result is a
    **lower estimate**.
    """
    saddle = without_noise(require_operator(op))
    if isinstance(saddle, MatrixGame):
        return strong_gap(saddle)
    if not isinstance(saddle, Saddle):
        raise TypeError(f"op is a {type(saddle).__name__}, which has no duality gap. Use strong_gap or residual.")
    return _regret(saddle, 0) + _regret(saddle, 1)


def regularized_gap(op: Operator, eps: float, power: float = 2.0) -> float:
    """max over v of -psi(x, v) - f(v) + f(x) - eps (|v|^power - |x|^power), for op's bifunction psi.

    It is zero only at the solution of the problem regularized by ``eps |x|^power``. For a field it is exact; for an
    ``Equilibrium`` the maximum is found numerically, which gives a lower estimate.
    """
    eps, power = number("eps", eps, above=0), number("power", power, at_least=2)
    space, x, g = _state(op)

    def evaluate(anchor: list[Tensor]) -> tuple[float, Tensor]:
        with Call(exact=True):
            value, field = op._from_anchor(anchor)
        return float(value), space.flatten(field)

    with visiting(space.variables), op._buffers_kept():
        return Bifunction(space, None if op._linear else evaluate).regularized_gap(x, g, eps, power)[0]


def distance(op: Operator, x_star: Any) -> float:
    """The Euclidean distance to ``x_star``: a sequence aligned with ``op.variables()``, or one tensor for one."""
    variables = require_operator(op)._variables()
    parts = list(x_star) if isinstance(x_star, list | tuple) else [x_star]
    if len(variables) == 1 and len(parts) != 1:
        parts = [x_star]
    targets = [as_tensor("x_star", part) for part in parts]
    if [target.numel() for target in targets] != [variable.numel() for variable in variables]:
        raise ValueError(
            f"x_star has shapes {[tuple(t.shape) for t in targets]}. Pass one tensor for each variable, of shapes "
            f"{[tuple(v.shape) for v in variables]}."
        )
    x = precise(flatten(variable.detach() for variable in variables))
    return float((x - flatten(targets, x)).norm())


def _state(op: Operator) -> tuple[Product, Tensor, Tensor]:
    space = require_operator(op)._space()
    with Call(exact=True), op._buffers_kept():
        return space, space.read(), space.flatten(op._field())


def _regret(op: Saddle, player: int) -> float:
    """What one player gains by a best response."""
    slots = op._slots()
    own, sign = slots[player], 1 - 2 * player
    space, first = Product(own.variables, [own.block] * len(own.variables)), player * len(slots[0].variables)

    def loss(z: Tensor) -> tuple[float, Tensor]:
        space.write(z)
        field = op._field()
        return sign * float(op._losses["saddle"]), space.flatten(field[first : first + len(own.variables)])

    with visiting(own.variables), op._buffers_kept():
        x = space.read()
        regret = loss(x)[0] + space.value(x) - minimize(space, loss, x)[0]
    return regret if math.isnan(regret) else max(regret, 0.0)
