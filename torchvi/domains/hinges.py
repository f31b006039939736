"""Many increasing piecewise-linear functions at once, each a sum of hinges."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Hinges(NamedTuple):
    """Function ``owner[k]`` has the term ``slope[k] * max(t - knot[k], 0)``."""

    owner: Tensor
    knot: Tensor
    slope: Tensor

    def at(self, t: Tensor) -> Tensor:
        """Each function's value at its own entry of ``t``."""
        return torch.zeros_like(t).index_add(0, self.owner, self.slope * (t[self.owner] - self.knot).relu())

    def inverse(self, limit: float = torch.inf) -> Hinges:
        """The inverse functions, up to ``limit``. Each starts from 0, so it lacks its function's first knot."""
        order = self.knot.argsort(stable=True)
        order = order[self.owner[order].argsort(stable=True)]
        owner, knot, slope = (values[order] for values in self)
        first = torch.cat([owner.new_ones(1, dtype=torch.bool), owner[1:] != owner[:-1]])
        places = torch.arange(len(owner), device=owner.device)
        start = (places * first).cummax(0).values

        def running(terms: Tensor) -> Tensor:
            sums = terms.cumsum(0)
            return sums - (sums - terms)[start]

        slopes = running(slope)
        before = torch.where(first, 1, slopes.roll(1))
        # The sums run across all functions, so a huge rise, which is beyond the limit anyway, would swamp the others.
        values = running(torch.where(first, 0, before * (knot - knot.roll(1))).clamp(max=2 * limit))
        keep = values < limit
        return Hinges(owner[keep], values[keep], (1 / slopes - torch.where(first, 0, 1 / before))[keep])


def concatenate(*parts: Hinges) -> Hinges:
    return Hinges(*map(torch.cat, zip(*parts)))
