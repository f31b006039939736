"""The level method of Lemaréchal, Nemirovski and Nesterov (1995), for small problems.

Each evaluation gives a cut, <g_i, z_i - z> >= level. The next point is the nearest that all cuts allow. The multipliers
of that projection are weights for the certificate, and once no point is allowed they prove a gap below the level.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np
from torch import Tensor

from ..._common.inputs import precise
from ...domains.block import Block
from ...domains.cuts import non_negative_fit
from ..driver.rows import host
from .search import Search, like

_LEVEL = 0.3  # the share of the present bound that the next point has to keep from every cut
_KEPT_CUTS = 6  # for each unknown; beyond that, those that have been idle for longest go
_DOMAIN_ROUNDS = 3  # cuts that a curved domain may add in a step, before the point is simply projected
_MISSED = 1e-6  # a cut that the projection misses by this share of its length joins the working set
_EMPTY = 1e-10  # a least-squares residual below this, squared, says that the cuts allow no point within reach


class HalfSpaces:
    """Rows ``normals @ z <= limits - level * depths`` of unit length, in the order in which they were added."""

    def __init__(self, n: int) -> None:
        self.normals = np.empty((0, n))
        self.limits = np.empty(0)
        self.depths = np.empty(0)  # 0 for a side of the domain
        self.sources = np.empty(0, int)  # the evaluation that gave the cut, or -1
        self.idle = np.empty(0)  # projections since the row was last active
        self.lasting = np.empty(0, bool)

    def add(self, normals: np.ndarray, limits: np.ndarray, source: int = -1, *, lasting: bool = False) -> None:
        lengths = np.linalg.norm(normals, axis=1).clip(min=1e-300)
        self.normals = np.vstack([self.normals, normals / lengths[:, None]])
        self.limits = np.r_[self.limits, limits / lengths]
        self.depths = np.r_[self.depths, 1 / lengths if source >= 0 else 0 * lengths]
        self.sources = np.r_[self.sources, np.full(len(limits), source)]
        self.idle = np.r_[self.idle, np.full(len(limits), np.inf if lasting else 0.0)]
        self.lasting = np.r_[self.lasting, np.full(len(limits), lasting)]

    def prune(self, most: int) -> None:
        if (~self.lasting).sum() <= most:
            return
        keep = self.lasting | (self.idle <= np.median(self.idle[~self.lasting]))
        for name in ("normals", "limits", "depths", "sources", "idle", "lasting"):
            setattr(self, name, getattr(self, name)[keep])

    def project(self, x: np.ndarray, level: float) -> tuple[np.ndarray | None, np.ndarray]:
        """The nearest allowed point, if there is one, and the rows' multipliers.

        It is Lawson and Hanson's reduction to non-negative least squares, on a working set that grows as needed.
        """
        excess = self.normals @ x - self.limits + level * self.depths
        unit = excess.max()
        multipliers = np.zeros_like(excess)
        if not unit > 0:
            return x, multipliers
        working = (self.idle <= 1) | (excess == unit)
        target = np.r_[0 * x, 1.0]
        while True:
            matrix = np.vstack([-self.normals[working].T, excess[working] / unit])
            multipliers[working] = non_negative_fit(matrix, target)
            residual = matrix @ multipliers[working] - target
            if -residual[-1] < _EMPTY:
                move = None
                break
            move = -unit * residual[:-1] / residual[-1]
            missed = ~working & (excess + self.normals @ move > _MISSED * np.linalg.norm(move))
            if not missed.any():
                break
            working |= missed
        self.idle = np.where(multipliers > 0, 0, self.idle + 1)
        return (None if move is None else x + move), multipliers


def level_method(search: Search, x: Tensor) -> Iterator[None]:
    """Take steps from ``x``, and offer each certificate to ``search``. The cuts are in each variable's own unit."""
    space = search.space
    units = host(search.units(x))
    rows = HalfSpaces(len(units))
    curved = _add_sides(rows, search, x, units)
    evaluations: dict[int, tuple[Tensor, Tensor]] = {}
    level = np.inf

    def offer(weights: dict[int, float]) -> None:
        search.offer_weighted([(evaluations[i], weight) for i, weight in weights.items()])

    for step in count():
        x, g = search.evaluate(x)
        evaluations[step] = x, g
        offer({step: 1.0})
        slope = search.slope(x, g)
        rows.add((slope * units)[None], (slope @ host(x))[None], step)
        here = host(x) / units
        rounds = 0
        while True:
            level = min(level, _LEVEL * search.bound)
            if level < _LEVEL * search.floor() / 4:
                return
            found, multipliers = rows.project(here, level)
            weights = multipliers * rows.depths
            if weights.any():
                offer(dict(zip(rows.sources[weights > 0].tolist(), weights[weights > 0].tolist())))
            if found is None or not search.reaches(like(found * units, x)):
                level /= 2
                continue
            inside = host(space.project(like(found * units, precise(x)))) / units
            outside = np.linalg.norm(found - inside) > _MISSED * np.linalg.norm(found - here)
            if not (curved and outside) or rounds == _DOMAIN_ROUNDS:
                break
            outward = found - inside  # entries that a set ties together share a unit, so this is its normal
            rows.add(outward[None], (outward @ inside)[None])
            rounds += 1
        x = space.project(like(inside * units, x))
        level = min(2 * level, _LEVEL * search.bound)
        rows.prune(_KEPT_CUTS * len(units) + 50)
        evaluations = {i: evaluations[i] for i in rows.sources[rows.sources >= 0].tolist()}
        yield


def _add_sides(rows: HalfSpaces, search: Search, x: Tensor, units: np.ndarray) -> bool:
    """Add the bounds and sums of boxes and simplices, and return whether any set is of another kind."""
    curved = False
    entries = np.diag(units)
    for block, part in zip(search.space.blocks, search.space.split(x)):
        own = entries[: part.numel()]
        entries = entries[part.numel() :]
        limits = Block(block.domain).polyhedron(part)
        if limits is None:
            curved = True
            continue
        low, high, group, total = (values.flatten().numpy() for values in limits[:4])
        groups, firsts = np.unique(group, return_index=True)
        sums = (group == groups[groups >= 0, None]) @ own
        totals = total[firsts[groups >= 0]]
        for normals, bounds in ((-own, -low), (own, high), (sums, totals), (-sums, -totals)):
            rows.add(normals[np.isfinite(bounds)], bounds[np.isfinite(bounds)], lasting=True)
    return curved
