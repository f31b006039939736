"""The trials of adaptive mirror-prox, in place and with one device synchronisation each.

``solve`` has its own form of this test, in solvers/general/mirror_prox.py. This one is the exact inequality that the
error bound rests on, over many tensors in place. That one has a margin, and works on one flat vector for each row.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.errors import non_finite_field
from ...domains.block import Block
from ...operators._autograd.call import Call
from .group import Group, filled
from .reductions import add_up, geometric_total, total
from .snapshot import Snapshot


class Trial(NamedTuple):
    """The sums that judge a trial."""

    coupling: float  # <g(y) - g(x), y - x+>
    divergence: float  # V(y, x) + V(x+, y), each group's divided by its lr
    motion: float  # |y - x|
    change: float  # |g(y) - g(x)|
    noise: float  # the part of the coupling that the oracle's known errors caused


class Search:
    """Holds x and g(x) for one step. ``size`` is |x| and ``force`` is |g(x)|, known after the first synchronisation."""

    def __init__(self, groups: list[Group], snapshot: Snapshot) -> None:
        self.groups = groups
        self.x = [snapshot.start(group) for group in groups]
        self.g = [group.buffers(snapshot.scratch, "field") for group in groups]
        self.y = [group.buffers(snapshot.scratch, "trial") for group in groups]
        for group, g in zip(groups, self.g):
            group.finite_grads(g)  # a bad g(x) is found with the first trial
        self._squares: Tensor | None = add_up([total(_squares, x, group.grads()) for x, group in zip(self.x, groups)])
        self.size = self.force = math.nan
        self.eps = max(torch.finfo(dtype).eps for dtype in {p.dtype for group in groups for p in group.params})

    def extrapolate(self, lipschitz: float) -> None:
        """params = y = prox(x, g(x) / L)."""
        for group, x, g, y in zip(self.groups, self.x, self.g, self.y):
            group.descend(g, group.lr / lipschitz, x)
            group.copy(y, group.params)

    def update(self, lipschitz: float, first: Call, second: Call) -> Trial:
        """params = x+ = prox(x, g(y) / L), for the g(y) in ``.grad``. The calls are those for g(x) and g(y)."""
        sums = []
        for group, x, g, y in zip(self.groups, self.x, self.g, self.y):
            grads = group.grads()
            weight = 1 / group.lr if group.lr else 0.0
            group.descend(grads, group.lr / lipschitz, x)
            coupling, divergence, motion, change = geometric_total(group, [x, y, group.params, g, grads], _test)
            noise = torch.zeros_like(coupling)
            if first.noise or second.noise:
                errors = ([(call.noise or {}).get(p, filled(p, 0.0)) for p in group.params] for call in (first, second))
                noise = total(
                    lambda y, new, before, after: torch.dot(after - before, y - new), y, group.params, *errors
                )
            sums.append(torch.stack([group.sign * coupling, weight * divergence, motion, change, group.sign * noise]))
        coupled, diverged, moved, changed, noisy = self.read(add_up(sums))
        return Trial(coupled, diverged, math.sqrt(moved), math.sqrt(changed), noisy)

    def disagreement(self) -> float:
        """The distance from g(x) to the field in ``.grad``."""
        sums = [total(lambda a, b: _squares(a - b), g, group.grads()) for group, g in zip(self.groups, self.g)]
        return math.sqrt(self.read(add_up(sums))[0])

    def slope(self) -> float:
        """|g(y) - g(x)|_* / |y - x| in the method's norm, or less, for the g(y) in ``.grad``."""
        sums = []
        for group, *lists in zip(self.groups, self.x, self.y, self.g):
            if group.lr:
                change, divergence = geometric_total(group, [*lists, group.grads()], _slope)
                sums.append(torch.stack([group.lr * change, 2 * divergence / group.lr]))
        change, motion = self.read(add_up(sums))
        return math.sqrt(change / motion) if motion > 0 else math.nan

    def read(self, sums: Tensor | None = None) -> list[float]:
        """Bring ``sums`` to the host, and with them, the first time, the norms of x and g(x)."""
        if self._squares is None:
            return [] if sums is None else sums.tolist()
        size, force, *rest = (self._squares if sums is None else torch.cat([self._squares, sums])).tolist()
        self._squares = None
        self.size = math.sqrt(size)
        self.force = math.sqrt(force)
        if not math.isfinite(force):
            raise non_finite_field()
        return rest


def _squares(*vectors: Tensor) -> Tensor:
    return torch.stack([torch.dot(vector, vector) for vector in vectors])


def _test(block: Block, x: Tensor, y: Tensor, new: Tensor, gx: Tensor, gy: Tensor) -> Tensor:
    out = (y - x).flatten()
    back = (y - new).flatten()
    change = (gy - gx).flatten()
    motion = torch.dot(out, out)
    if block.entropic:
        divergence = (block.divergences(y, x) + block.divergences(new, y)).sum()
    else:
        divergence = (motion + torch.dot(back, back)) / 2
    return torch.stack([torch.dot(change, back), divergence, motion, torch.dot(change, change)])


def _slope(block: Block, x: Tensor, y: Tensor, gx: Tensor, gy: Tensor) -> Tensor:
    return torch.stack([block.dual_square(gy - gx), block.divergences(y, x).sum()])
