"""A proof that an affine problem, such as a linear or quadratic program, has no solution.

At a solution, no entry's field pushes it towards an infinite bound. For an affine field those are linear inequalities
in the point, so a linear program finds how nearly they can be met. That does not depend on how far a run has gone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...domains.polyhedron import Polyhedron
from ..linalg.probe import probe
from .budget import Budget
from .problem import Problem
from .rows import OneRow, host
from .verdict import NEAR_FLOOR, rounding_floor

_MOST_UNKNOWNS = 5000  # the Jacobian takes a product for each
_CHUNK = 256  # its rows between two looks at the time
_LONGEST = 10.0  # seconds for the linear program, which only explains a run that has failed


def is_unsolvable(problem: Problem, x: Tensor, tol: float, budget: Budget) -> bool:
    """Whether the field seems affine, and pushes every point outwards by more than ``tol`` and rounding.

    ``x`` is the best point of a run.
    """
    space = problem.space
    rows = OneRow(problem)
    if space.bounded() or len(x) > _MOST_UNKNOWNS:
        return False
    limits = rows.polyhedron()
    if limits is None:
        return False
    origin = space.project(x * 0)
    slope = _sparse_jacobian(rows, origin, budget)
    if slope is None:
        return False
    offset = host(problem.field(origin, exact=True)) - slope @ host(origin)

    def fits(point: Tensor) -> bool:
        z = host(point)
        g = host(problem.field(point, exact=True))
        return bool((abs(slope @ z + offset - g) <= space.eps**0.5 * (abs(slope) @ abs(z) + abs(offset))).all())

    if not (fits(x) and fits(space.project(probe(x) * max(float(x.norm()), 1.0)))):
        return False
    found = _least_push(slope, offset, limits, min(budget.seconds_left(), _LONGEST))
    if found is None:
        return False
    push = found[0]
    point = space.project(torch.from_numpy(found[1]).to(x))
    return fits(point) and push > max(tol, NEAR_FLOOR * rounding_floor(problem, point))


def _sparse_jacobian(rows: OneRow, x: Tensor, budget: Budget) -> Any:
    """``None`` if the field has no finite derivative at ``x``, or time runs out."""
    from scipy import sparse

    chunks = []
    try:
        pullback = rows.pullback(x)
        for start in range(0, len(x), _CHUNK):
            if budget.exhausted():
                return None
            chunks.append(sparse.csr_array(host(pullback.rows_of_jacobian(start, start + _CHUNK)[0])))
    except RuntimeError:  # an operation with no derivative
        return None
    slope = sparse.csr_array(sparse.vstack(chunks))
    return slope if np.isfinite(slope.data).all() else None


def _least_push(slope: Any, offset: Any, limits: Polyhedron, seconds: float) -> tuple[float, Any] | None:
    """The least, over the bounds, of the largest outward push, and where it is. Leaving out the sums only lowers it."""
    from scipy import sparse
    from scipy.optimize import linprog

    low, high, group, _, _, left, right = (values[0].numpy() for values in limits)
    rising, falling = (np.isinf(bound) & (group < 0) for bound in (high, low))
    sizes = abs(slope).max(0).toarray().ravel()  # HiGHS takes tiny entries for zeros, so each column is scaled
    sizes[sizes == 0] = 1
    pushes = sparse.vstack([-slope[rising], slope[falling]]).multiply(1 / sizes)
    result = linprog(
        np.eye(1, len(low) + 1, len(low))[0],
        sparse.hstack([pushes, -np.ones((pushes.shape[0], 1))]),
        np.r_[(offset + right)[rising], -(offset + left)[falling]],
        bounds=np.c_[np.r_[low * sizes, 0], np.r_[high * sizes, np.inf]],
        options={"time_limit": max(seconds, 1e-3)},
    )
    return (result.fun, result.x[:-1] / sizes) if result.success else None
