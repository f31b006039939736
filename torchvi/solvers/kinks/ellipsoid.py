"""The ellipsoid method, with the accuracy certificate of Nemirovski, Onn and Rothblum (2010).

It is indifferent to the units of the unknowns, where the level method is not, but its steps grow as their square.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._common.inputs import precise
from ..driver.rows import host
from .search import Search, like

_KEPT_CUTS = 40  # for each unknown; the certificate is made of the latest
_WIDER = 16.0  # without bounds, the first ellipsoid is this many times as wide as the search has been
_REACH = 1e3  # of the certificate's linear program, in the ellipsoid's radii


class _Cut(NamedTuple):
    """The solutions have ``normal @ (z - point) <= 0``. A side of the domain comes from no ``evaluation``."""

    normal: np.ndarray
    point: np.ndarray
    evaluation: tuple[Tensor, Tensor] | None = None


def ellipsoid_method(search: Search, x: Tensor) -> Iterator[None]:
    """Shrink the ellipsoid ``centre + axes @ (the unit ball)`` until rounding stops it, and offer certificates."""
    space = search.space
    n = len(x)
    centre = host(x)
    axes = _first_axes(search, x)
    cuts = deque[_Cut](maxlen=_KEPT_CUTS * n)
    eps = np.finfo(float).eps
    stretch = n / math.sqrt(n**2 - 1) if n > 1 else 1.0
    for step in range(1, int(2 * n * (n + 1) * -math.log(eps))):  # the radii fall by a factor of e in 2 n (n + 1) steps
        inside = host(space.project(like(centre, precise(x))))
        if np.linalg.norm(centre - inside) > n * eps * np.linalg.norm(centre) + math.sqrt(eps) * np.abs(axes).max():
            cuts.append(_Cut(centre - inside, inside))
        else:
            point, g = search.evaluate(space.project(like(inside, x)))
            cuts.append(_Cut(search.slope(point, g), host(point), (point, g)))
        direction = cuts[-1].normal @ axes
        width = np.linalg.norm(direction)
        finished = not width > space.eps * np.abs(cuts[-1].normal) @ np.abs(centre)
        if finished or step % (n**2 + n) == 0:
            _certify(search, list(cuts), centre, axes)
        yield
        if finished:
            return
        direction /= width
        move = axes @ direction
        centre = centre - move / (n + 1)
        axes = stretch * axes + (n / (n + 1) - stretch) * np.outer(move, direction)


def _first_axes(search: Search, x: Tensor) -> np.ndarray:
    """An ellipsoid around the domain. It is flat in the directions that would change a simplex's sum."""
    axes: np.ndarray = np.diag(host(search.units(x))) * math.sqrt(len(x)) * (1.0 if search.space.bounded() else _WIDER)
    sides = search.space.polyhedron()
    if sides is not None:
        groups = sides.group.flatten().cpu().numpy()
        for group in np.unique(groups[groups >= 0]):
            axes[groups == group] -= axes[groups == group].mean(0)
    return axes


def _certify(search: Search, cuts: list[_Cut], centre: np.ndarray, axes: np.ndarray) -> None:
    """The weights are the multipliers of the point that lies deepest in all cuts, in the ellipsoid's coordinates."""
    from scipy.optimize import linprog

    normals = np.stack([cut.normal for cut in cuts])
    limits = (normals * (np.stack([cut.point for cut in cuts]) - centre)).sum(1)
    normals = normals @ axes
    lengths = np.linalg.norm(normals, axis=1)
    evaluated = np.array([cut.evaluation is not None for cut in cuts])
    weights = (evaluated & (lengths == 0)).astype(float)  # such a point is a solution
    if evaluated.any() and lengths.all():
        depths = evaluated * lengths[evaluated].min() / lengths
        rows = np.c_[normals / lengths[:, None], depths]
        bounds = [(-_REACH, _REACH)] * len(centre) + [(None, None)]
        program = linprog(np.r_[0 * centre, -1.0], rows, limits / lengths, bounds=bounds)
        if program.success:
            weights = -program.ineqlin.marginals * depths
    search.offer_weighted([(cut.evaluation, w) for cut, w in zip(cuts, weights.tolist()) if cut.evaluation and w > 0])
