"""The interior-point system of a Jacobian that falls into many small full blocks, tied only by sums.

A market has this form: each buyer's marginal utilities depend on that buyer's own purchases, and the goods add up.
Dense batched factorisations are ten times faster on it than a sparse one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .systems import System, dense_seconds

_SMALLEST = 16  # for smaller blocks, the sparse factorisation is as good
_MOST_PADDING = 8  # the dense blocks and their ties may have this many times the Jacobian's entries,
_MOST_ENTRIES = 20_000_000  # and this many in all, which take about 500 MB
_BLOCK_RIDGE = 1e-11  # a block may be singular where the whole system is not, so it needs a ridge of this at least


def block_system(slope: Any, movable: Tensor, group: Tensor) -> BlockSystem | None:
    """The system for a SciPy matrix ``slope``, if that has the form."""
    from scipy.sparse.csgraph import connected_components

    count, block = connected_components(slope, directed=True, connection="weak")
    size = int(np.bincount(block).max())
    groups = int(group.max()) + 1
    entries = count * size * (size + groups) + groups**2
    fits = count > 1 and size >= _SMALLEST and entries <= min(_MOST_PADDING * slope.nnz, _MOST_ENTRIES)
    return BlockSystem(slope, movable[0], group[0].long(), block) if fits else None


class BlockSystem(System):
    """The blocks are padded to one size and eliminated, which leaves a dense system in the sums' multipliers."""

    def __init__(self, slope: Any, movable: Tensor, group: Tensor, block: np.ndarray) -> None:
        sizes = np.bincount(block)
        order = np.argsort(block, kind="stable")
        count = len(sizes)
        size = int(sizes.max())
        groups = int(group.max()) + 1
        within = np.empty_like(block)
        within[order] = np.arange(len(block)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._slope = slope
        self._places = torch.from_numpy(block.astype(np.int64) * size + within)
        self._shape = (count, size)
        self.entries = slope.nnz
        self._used = self._padded(movable)
        entries = slope.tocoo()
        blocks = np.zeros((count * size, size))
        blocks[self._places.numpy()[entries.row], within[entries.col]] = entries.data
        self._blocks = torch.from_numpy(blocks).view(count, size, size) * (self._used[:, None] & self._used[..., None])
        self._ties = (
            (self._padded(group + 1)[..., None] == torch.arange(1, groups + 1, device="cpu")) & self._used[..., None]
        ).double()
        self._sizes = self._blocks.abs().amax(2)
        self.seconds = count * dense_seconds(size + groups) / 2 + dense_seconds(groups)

    def _padded(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._shape[0] * self._shape[1]).index_copy_(0, self._places, values).view(self._shape)

    def times(self, dx: Tensor) -> Tensor:
        return torch.from_numpy(self._slope @ dx[0].numpy())[None]

    def factor(self, diagonal: Tensor, chosen: Tensor, ridge: float) -> None:
        diagonal = torch.where(self._used, self._padded(diagonal[0]), 1)
        sizes = torch.maximum(self._sizes, diagonal)
        matrices = self._blocks + torch.diag_embed(diagonal + max(_BLOCK_RIDGE, ridge) * self._sizes + (sizes == 0))
        self._factors = torch.linalg.lu_factor_ex(matrices)[:2]
        self._responses = torch.linalg.lu_solve(*self._factors, self._ties)
        reduced = self._ties.flatten(0, 1).T @ self._responses.flatten(0, 1)
        reduced.diagonal().mul_(1 + ridge).add_(reduced.diagonal() == 0)
        self._reduced = torch.linalg.lu_factor_ex(reduced)[:2]
        scale = torch.where(sizes > 0, sizes, 1).rsqrt().flatten()[self._places]
        self.scale = torch.cat([scale, reduced.diagonal().abs().rsqrt()])[None]

    def solve(self, rhs: Tensor) -> Tensor:
        forces, excess = rhs[0].split([len(self._places), self._ties.shape[2]])
        free = torch.linalg.lu_solve(*self._factors, (self._padded(forces) * self._used)[..., None]).flatten()
        prices = torch.linalg.lu_solve(*self._reduced, (excess + free @ self._ties.flatten(0, 1))[:, None])[:, 0]
        return torch.cat([(free - self._responses.flatten(0, 1) @ prices)[self._places], prices])[None]
