"""A simplex in unconstrained coordinates, for Newton's method on problems with an entropy term."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._common.inputs import like
from .block import Block
from .simplex import Simplex


class Softmax(Simplex):
    """The point x = total * softmax(z) of a block's simplex. ``block`` is that simplex in entropy geometry."""

    def __init__(self, simplex: Simplex, block: Block) -> None:
        super().__init__(simplex.total, simplex.mask, simplex.dim, "entropy")
        self.block = Block(self, block.regularizer)

    def point(self, z: Tensor) -> Tensor:
        return like(self.total, z) * self._masked(z, -math.inf).softmax(self.dim)

    def logits(self, x: Tensor) -> Tensor:
        """The inverse of ``point``."""
        return self._masked((self._floored(x) / like(self.total, x)).log(), 0.0)

    def equations(self, z: Tensor, g: Tensor, weight: float, gauge: float) -> Tensor:
        """Zero where g + weight * z is constant on each simplex and logsumexp(z) = 0, which ``gauge`` multiplies."""
        allowed = self._masked(torch.ones_like(z), 0.0)
        dim = self.dim
        costs = allowed * (self._costs(g, self.block.regularizer) + weight * z)
        mean = costs.sum(dim, keepdim=True) / allowed.sum(dim, keepdim=True)
        return torch.where(allowed > 0, costs - mean + gauge * self._masked(z, -math.inf).logsumexp(dim, True), z)
