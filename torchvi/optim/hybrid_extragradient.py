"""Extragradient that tends to the solution nearest to its start."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.errors import ConvergenceWarning, non_finite_field
from .._common.inputs import precise
from ..domains.cuts import cut
from .core.checkpoint import InitialState
from .core.evaluator import Evaluator
from .core.flat import Flat, flatten
from .core.group import Group, precise_zeros
from .core.optimizer import Optimizer, Params
from .core.options import Options, spelled_out

_VISIBLE = 4.0  # times eps and an entry: a shorter move is rounding, and would cut in a random direction


@spelled_out(Options)
class HybridExtragradient(Optimizer):
    """The hybrid method of Nadezhkina and Takahashi (2006), which tends to the solution nearest to the start x0::

        y  = prox(x, lr g(x));  z = prox(x, lr g(y))
        x+ = the projection of x0 onto the domain's points v with |v - z| <= |v - x| and <v - x, x0 - x> <= 0

    Both half-spaces contain every solution. This is a standard form of what Xu's thesis names the shooting method
    without giving a formula. Pick it when there are many solutions and you want the nearest one, in your own loop. It
    is slow, and needs an exact monotone field. Distances are Euclidean, each group's divided by the root of its ``lr``.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the step size, below 1 / L for a field with Lipschitz constant L.
        {options}
    """

    _handles_non_finite = True

    def __init__(self, params: Params, lr: float, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr}, **options)

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        space = flatten(self._groups(unused=True), self._snapshot)
        if space is None:
            return
        x = space.read()
        lr = space.lr
        anchor = space.recall(self.state, "anchor", x)
        y = space.prox(x, space.finite_field(), lr, euclidean=True)
        z = space.prox(x, space.field_at(y, evaluate), lr, euclidean=True)
        if not z.isfinite().all():
            raise non_finite_field("at the extrapolated point")
        moved = ((x - z).abs() > _VISIBLE * space.eps * x.abs()).any()
        new = _nearest(space, anchor, x, z) if moved else x
        if new is None:
            warnings.warn(
                "HybridExtragradient's half-spaces have no common point, so it starts afresh from here. Lower lr, "
                "and check that the field is monotone and has a solution.",
                ConvergenceWarning,
                stacklevel=2,
            )
            new = anchor = z
        space.write(new)
        space.store(self.state, anchor=anchor)

    def _initial_state(self, group: Group) -> InitialState:
        return {"anchor": precise_zeros}


def _nearest(space: Flat, anchor: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
    """The projection of ``anchor`` onto the domain cut by the two half-spaces, if they leave any point."""
    # The half-spaces are a short move apart, which only more digits than the point's own can resolve.
    x, z, anchor, steps = map(precise, (x, z, anchor, space.lr))
    normals = torch.stack([x - z, anchor - x]) / steps
    limits = (normals * torch.stack([(x + z) / 2, x])).sum(1)
    return cut(lambda pull: space.project(anchor - steps * pull), steps, normals, limits)
