"""The trials of adaptive mirror-prox, in place and with one device synchronisation each."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._inputs import wide
from ..._sharding import whole
from .base import Optimizer
from .evaluator import non_finite_field
from .group import Group
from .reductions import add_up, total


class Trial(NamedTuple):
    """The sums that judge a trial."""

    coupling: float  # <g(y) - g(x), y - x+>
    divergence: float  # V(y, x) + V(x+, y), each group's divided by its lr
    motion: float  # |y - x|
    change: float  # |g(y) - g(x)|


class Search:
    """Holds x and g(x) for one step. ``size`` is |x| and ``force`` is |g(x)|, known after the first synchronisation."""

    def __init__(self, optimizer: Optimizer, groups: list[Group]) -> None:
        optimizer._remember(groups)
        self.groups = groups
        self.x = [optimizer._start(group) for group in groups]
        self.g, self.y = ([group.buffers(optimizer._scratch, name) for group in groups] for name in ("field", "trial"))
        for group, g in zip(groups, self.g):
            group.copy(g, group.grads())
        self._squares: Tensor | None = add_up([total(_squares, x, g) for x, g in zip(self.x, self.g)])
        self.size = self.force = math.nan
        self.eps = max(torch.finfo(dtype).eps for dtype in {p.dtype for group in groups for p in group.params})
        for group, g in zip(groups, self.g):
            for part in group.local(g):  # a bad g(x) is found with the first trial, which must not see NaN weights
                part.nan_to_num_(0.0, 0.0, 0.0)

    def extrapolate(self, lipschitz: float) -> None:
        """params = y = prox(x, g(x) / L)."""
        for group, x, g, y in zip(self.groups, self.x, self.g, self.y):
            group.descend(g, group.lr / lipschitz, x)
            group.copy(y, group.params)

    def update(self, lipschitz: float) -> Trial:
        """params = x+ = prox(x, g(y) / L), for the g(y) in ``.grad``."""
        sums = []
        for group, x, g, y in zip(self.groups, self.x, self.g, self.y):
            grads, weight = group.grads(), 1 / group.lr if group.lr else 0.0
            group.descend(grads, group.lr / lipschitz, x)
            coupling, divergence, motion, change = _sums(group, [x, y, group.params, g, grads])
            sums.append(torch.stack([group.sign * coupling, weight * divergence, motion, change]))
        coupled, diverged, moved, changed = self.read(add_up(sums))
        return Trial(coupled, diverged, math.sqrt(moved), math.sqrt(changed))

    def slope(self) -> float:
        """|g(y) - g(x)|_* / |y - x| in the method's norm, or less, for the g(y) in ``.grad``."""
        sums = []
        for group, *lists in zip(self.groups, self.x, self.y, self.g):
            for block, *tensors in zip(group.blocks, *lists, group.grads()) if group.lr else ():
                x, y, gx, gy = (whole(t).to(wide(t.dtype)) for t in tensors)
                dual, divergence = block.set._dual_square(gy - gx), block.set._divergence(y, x).sum()
                sums.append(torch.stack([group.lr * dual, 2 * divergence / group.lr]))
        change, motion = self.read(add_up(sums))
        return math.sqrt(change / motion) if motion > 0 else math.nan

    def read(self, sums: Tensor | None = None) -> list[float]:
        """Bring ``sums`` to the host, and with them, the first time, the norms of x and g(x)."""
        if self._squares is None:
            return [] if sums is None else sums.tolist()
        size, force, *rest = (self._squares if sums is None else torch.cat([self._squares, sums])).tolist()
        self._squares, self.size, self.force = None, math.sqrt(size), math.sqrt(force)
        if not math.isfinite(force):
            raise non_finite_field()
        return rest


def _squares(*vectors: Tensor) -> Tensor:
    return torch.stack([torch.dot(vector, vector) for vector in vectors])


def _euclidean(x: Tensor, y: Tensor, new: Tensor, gx: Tensor, gy: Tensor) -> Tensor:
    out, back, change = y - x, y - new, gy - gx
    motion = torch.dot(out, out)
    return torch.stack(
        [torch.dot(change, back), (motion + torch.dot(back, back)) / 2, motion, torch.dot(change, change)]
    )


def _sums(group: Group, lists: list[list[Tensor]]) -> Tensor:
    entropic = [block.set._entropic for block in group.blocks]
    if not any(entropic):
        return total(_euclidean, *lists)
    plain = [[t for t, skip in zip(tensors, entropic) if not skip] for tensors in lists]
    parts = [total(_euclidean, *plain)] if plain[0] else []
    for block, *tensors in zip(group.blocks, *lists):
        if block.set._entropic:
            x, y, new, *_ = tensors = [whole(t).to(wide(t.dtype)) for t in tensors]
            parts.append(_euclidean(*(t.reshape(-1) for t in tensors)))
            parts[-1][1] = (block.set._divergence(y, x) + block.set._divergence(new, y)).sum()
    return add_up(parts)
