"""The interior-point method's linear systems, dense or sparse, in float64 on the CPU.

Each is (J + D) dx + E' dy = r and -E dx = e, for a Jacobian J, a diagonal D that changes at each step, and a matrix E
that sums groups of entries. Vectors are ``(rows, n + groups)``. Entries that are not ``movable`` get dx = 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .ordering import Ordering

_PIVOT = 1e-3  # SuperLU leaves the diagonal for a pivot this many times smaller than the largest in its column
_MOST_PIVOTED = 2000  # in a larger system that could fill the memory, so pivots stay on the diagonal,
_STATIC_RIDGE = 1e-9  # where this keeps them away from zero
# a solution is refined this often at most, or until its residual is this share
_REFINEMENTS = 6
_REFINED = 1e-10
_DENSE_FLOPS = 3e10  # measured for LAPACK's factorisation on two cores
_STORED = 1e-300  # keeps a place in a sparse matrix, and changes no sum
_DRIFT = 0.05  # an ordering is reused until the number of entries changes by this share


def ridge_for(eps: float) -> float:
    """What to add to a scaled diagonal, since redundant equalities make a system singular.

    They also disagree by the field's rounding ``eps``, and their multipliers drift by that over the ridge at each step.
    """
    return float(eps ** (5 / 6))


class System(ABC):
    """``seconds`` estimates one factorisation, and is infinite if that would not fit in memory."""

    seconds: float
    entries: int
    scale: Tensor  # after ``factor``: the size of a unit of each unknown, in which the matrix's rows are of order 1

    @abstractmethod
    def times(self, dx: Tensor) -> Tensor:
        """J dx."""

    @abstractmethod
    def factor(self, diagonal: Tensor, chosen: Tensor, ridge: float) -> None:
        """Prepare to solve the ``chosen`` rows. The solution of the others is zero."""

    @abstractmethod
    def solve(self, rhs: Tensor) -> Tensor: ...


def _equilibrium(scale: Tensor, largest: Tensor) -> Tensor:
    """One pass of Ruiz's scaling, from the ``largest`` scaled entry in each row and column."""
    return scale / torch.where(largest > 0, largest, 1).sqrt()


class DenseSystem(System):
    """A batch of systems, from ``(rows, n, n)`` Jacobians."""

    def __init__(self, slope: Tensor, movable: Tensor, group: Tensor) -> None:
        self._slope = slope
        self._n = slope.shape[1]
        groups = int(group.max()) + 1
        sums = (group[:, None] == torch.arange(groups, device="cpu")[:, None]) & movable[:, None]
        self._matrix = torch.nn.functional.pad(slope * (movable[:, None] & movable[..., None]), (0, groups, 0, groups))
        self._matrix[:, self._n :, : self._n] = -sums.double()
        self._matrix[:, : self._n, self._n :] = sums.mT
        self._used = torch.cat([movable, sums.any(2)], 1)
        sizes = self._matrix.abs()
        self._sizes = torch.maximum(sizes, sizes.mT).float()  # float32 is enough for a scaling, and twice as fast
        self.entries = slope.numel()
        self.seconds = dense_seconds(self._n + groups) * len(slope)

    def times(self, dx: Tensor) -> Tensor:
        return (dx[:, None] @ self._slope.mT)[:, 0]

    def factor(self, diagonal: Tensor, chosen: Tensor, ridge: float) -> None:
        self._chosen = chosen
        pick = slice(None) if len(chosen) == len(diagonal) else chosen
        diagonal = torch.nn.functional.pad(diagonal, (0, self._used.shape[1] - self._n))
        diagonal = torch.where(self._used, diagonal, 1)[pick]
        sizes = self._sizes[pick]
        scale = torch.ones_like(diagonal)
        for _ in range(2):
            coupled = (sizes * scale[:, None].float()).amax(2)
            scale = _equilibrium(scale, scale * torch.maximum(coupled, diagonal * scale))
        matrix = (self._matrix[pick] * scale[:, None]).mul_(scale[..., None])
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal * scale**2 + ridge)
        # LAPACK works on columns, so factoring the transpose saves a copy.
        self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(matrix.mT)
        self.scale = torch.ones_like(self._used, dtype=scale.dtype).index_copy(0, chosen, scale)

    def solve(self, rhs: Tensor) -> Tensor:
        scaled = (rhs * self.scale * self._used)[self._chosen, :, None]
        found = torch.linalg.lu_solve(self._factors, self._pivots, scaled, adjoint=True)[..., 0]
        return torch.zeros_like(rhs).index_copy(0, self._chosen, found) * self.scale


def dense_seconds(n: int) -> float:
    return n**3 / _DENSE_FLOPS + 1e-8 * n**2


class SparseSystem(System):
    """One system, from a SciPy matrix. ``like`` is an earlier one with a similar pattern, whose order is reused."""

    def __init__(self, slope: Any, movable: Tensor, group: Tensor, like: SparseSystem | None = None) -> None:
        from scipy import sparse

        self._slope = slope
        self._n = slope.shape[0]
        self.entries = slope.nnz
        keep = movable[0].numpy()
        groups = group[0].long().numpy()
        members = np.nonzero(keep & (groups >= 0))[0]
        sums = sparse.csr_array((np.ones(len(members)), (groups[members], members)), (groups.max() + 1, self._n))
        if not keep.all():
            mask = sparse.diags(keep.astype(float))
            slope = mask @ slope @ mask
        self._used = np.r_[keep, np.diff(sums.indptr) > 0]
        whole = sparse.bmat([[slope, sums.T], [-sums, None]]) if sums.shape[0] else slope
        # Every diagonal entry is stored, so that a step only has to add to it.
        self._matrix = sparse.csc_array(whole + sparse.diags(np.full(whole.shape[0], _STORED)))
        alike = like is not None and abs(like.entries - self.entries) <= _DRIFT * like.entries
        self._ordering: Ordering = (
            like._ordering if like and alike else Ordering(self._matrix, np.arange(len(self._used)) >= self._n)
        )
        self.seconds = self._ordering.seconds
        self._sorted = False

    def _sort(self) -> None:
        self._order = order = self._ordering.order()
        self._matrix = matrix = self._matrix[:, order]
        matrix.indices = np.argsort(order).astype(matrix.indices.dtype)[matrix.indices]
        matrix.has_sorted_indices = False
        matrix.sort_indices()
        self._columns = np.repeat(np.arange(len(order)), np.diff(matrix.indptr))
        self._diagonal = np.nonzero(matrix.indices == self._columns)[0]
        self._sorted = True

    def times(self, dx: Tensor) -> Tensor:
        return torch.from_numpy(self._slope @ dx[0].numpy())[None]

    def factor(self, diagonal: Tensor, chosen: Tensor, ridge: float) -> None:
        from scipy.sparse.linalg import splu

        if not self._sorted:
            self._sort()
        added = np.where(self._used, np.pad(diagonal[0].numpy(), (0, len(self._used) - self._n)), 1)[self._order]
        matrix = self._matrix.copy()
        if matrix.indices.dtype != np.intc:  # older SciPy does not convert them for SuperLU
            matrix.indices = matrix.indices.astype(np.intc)
            matrix.indptr = matrix.indptr.astype(np.intc)
        matrix.data[self._diagonal] += added
        scale = torch.ones(matrix.shape[0], dtype=torch.float64, device="cpu")
        for _ in range(2):
            largest = np.maximum.reduceat(np.abs(matrix.data) * scale.numpy()[matrix.indices], matrix.indptr[:-1])
            scale = _equilibrium(scale, scale * torch.from_numpy(np.where(largest > 1e10 * _STORED, largest, 0)))
        matrix.data *= scale.numpy()[matrix.indices] * scale.numpy()[self._columns]
        pivots = matrix.shape[0] <= _MOST_PIVOTED
        self._extra_ridge = 0.0 if pivots else _STATIC_RIDGE
        matrix.data[self._diagonal] += ridge + self._extra_ridge
        self._factors: Any = None  # frees the last step's
        self._factors = splu(matrix, "NATURAL", _PIVOT * pivots, options={"SymmetricMode": True, "Equil": False})
        self._scaled = matrix
        self.scale = torch.empty_like(scale).index_copy(0, torch.from_numpy(self._order), scale)[None]

    def solve(self, rhs: Tensor) -> Tensor:
        scaled = ((rhs * self.scale)[0].numpy() * self._used)[self._order]
        found = self._factors.solve(scaled)
        size = last = np.linalg.norm(scaled)
        for _ in range(_REFINEMENTS):  # makes up for the lax pivoting and the larger ridge
            residual = scaled - self._scaled @ found + self._extra_ridge * found
            error = np.linalg.norm(residual)
            if not _REFINED * size < error < last / 2:
                break
            found = found + self._factors.solve(residual)
            last = error
        result = np.empty_like(found)
        result[self._order] = found
        return torch.from_numpy(result)[None] * self.scale
