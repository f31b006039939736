"""The order in which a sparse system's unknowns are eliminated, and what that will cost.

A factorisation cannot be interrupted, so its time and memory are estimated before it starts.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

# measured rates of SuperLU, for the operations that the envelope counts
_FLOPS = 1e10
_SECONDS_AN_ENTRY = 1e-7
_HUB = 10.0  # a row with this many times sqrt(n) entries is too full to be ordered with the others
_NARROW = 100.0  # an envelope that takes fewer operations than this for each entry cannot be improved by much
_MOST_NEIGHBOURS = 40  # minimum-degree ordering takes very long on rows that are fuller than this
_ALWAYS_MINIMUM_DEGREE = 2000  # unless there are no more unknowns than this
MAX_FACTOR_ENTRIES = 100_000_000  # of the envelope: about 1.2 GB, of which the factors usually take a fraction


class Ordering:
    """Full rows go last, and the others are ordered by reverse Cuthill-McKee, or by minimum degree if that may pay.

    ``seconds`` comes from the first ordering's envelope, which the second seldom exceeds. It is infinite if the
    factors might not fit in memory. ``multipliers`` marks rows that are worth trying last, however full.
    """

    def __init__(self, matrix: Any, multipliers: np.ndarray) -> None:
        self._pattern = pattern = (abs(matrix) + abs(matrix).T).tocsr()
        size = pattern.shape[0]
        self._degrees = np.diff(pattern.indptr)
        full = self._degrees > _HUB * math.sqrt(size)
        choices = {
            hubs.tobytes(): hubs for hubs in (full, self._degrees > 3 * np.median(self._degrees), full | multipliers)
        }
        self._flops, entries, self._rest, self._last = min(map(self._envelope, choices.values()), key=lambda c: c[0])
        self.seconds = self._flops / _FLOPS + _SECONDS_AN_ENTRY * (pattern.nnz + 3 * size)
        if entries > MAX_FACTOR_ENTRIES:
            self.seconds = math.inf
        self._order: np.ndarray | None = None

    def _envelope(self, hubs: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """With ``hubs`` last: the operations, the factors' entries, the order of the other rows, and the hubs."""
        from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

        others = np.nonzero(~hubs)[0]
        last = np.nonzero(hubs)[0]
        count = float(len(last))
        if not len(others):
            return count**3, count**2, others, last
        rows = self._pattern[others] if count else self._pattern
        rest = rows[:, others] if count else rows
        order = reverse_cuthill_mckee(rest, symmetric_mode=True)
        place = np.argsort(order)
        widths = (place - np.minimum.reduceat(place[rest.indices], rest.indptr[:-1])).astype(float)
        # A hub that touches one row of a connected part may fill in along the whole part.
        parts, part = connected_components(rest, directed=False)
        touching = rows[:, last].tocoo()
        pairs = np.unique(part[touching.row].astype(np.int64) * len(last) + touching.col)
        widths += np.bincount(pairs // max(len(last), 1), minlength=parts)[part]
        return 2 * np.square(widths).sum() + count**3, 2 * widths.sum() + count**2, others[order], last

    def order(self) -> np.ndarray:
        if self._order is None:
            self._order = self._choose()
        return self._order

    def _choose(self) -> np.ndarray:
        from scipy.sparse import diags
        from scipy.sparse.linalg import splu

        rest = self._rest
        last = self._last
        pattern = self._pattern
        if pattern.shape[0] <= _ALWAYS_MINIMUM_DEGREE:
            rest = np.arange(pattern.shape[0])
            last = last[:0]
        elif self._flops <= _NARROW * pattern.nnz or not len(rest):
            return cast(np.ndarray, np.r_[rest, last])
        rest = np.sort(rest)
        ones = pattern[rest][:, rest].tocsc()
        ones.data[:] = 1
        if len(rest) > _ALWAYS_MINIMUM_DEGREE and np.diff(ones.indptr).max() > _MOST_NEIGHBOURS:
            return cast(np.ndarray, np.r_[self._rest, last])
        # SciPy gives SuperLU's ordering only with a factorisation, so this one is of a matrix that needs no pivoting.
        dominant = (ones + diags(np.diff(ones.indptr) + 1.0)).tocsc()
        factors = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return cast(np.ndarray, np.r_[rest[np.argsort(factors.perm_c)], last])
