"""The functions h that select a solution, with the equations that Newton's method solves for each.

The unknown z of the equations is unconstrained, and ``point`` maps it into the domain, so that the field is never
evaluated outside.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._inputs import like
from ...domains import Simplex
from ...domains.block import Block
from ...domains.product import Product


class Stabilizer:
    """h = |x - centre|^2 / 2, with Robinson's normal map: g(x) + a h'(x) + (z - x) / step = 0, for x = prox(z)."""

    degree = 0  # a weight comparable to the field is its slope times the point's size to this power

    def __init__(self, space: Product, centre: Tensor | float = 0.0) -> None:
        self.space, self.centre = space, centre

    def interior(self, x: Tensor) -> Tensor:
        """A start at which h is differentiable."""
        return x

    def gradient(self, x: Tensor) -> Tensor:
        return x - self.centre

    def lift(self, x: Tensor, g: Tensor, alpha: float, step: float) -> Tensor:
        """A first guess at z, from a point ``x`` near the path."""
        return x - min(step, 1 / alpha) * (g + alpha * self.gradient(x))

    def point(self, z: Tensor, step: float) -> Tensor:
        return self.space.prox(z, torch.zeros_like(z), step, euclidean=True)

    def equations(self, z: Tensor, x: Tensor, g: Tensor, alpha: float, step: float) -> Tensor:
        return g + alpha * self.gradient(x) + (z - x) / step


class Entropy(Stabilizer):
    """h = sum of x log x. With x = total * softmax(z), g(x) + a z is constant on each simplex, and logsumexp(z) = 0."""

    degree = 1

    def __init__(self, space: Product) -> None:
        blocks = []
        for block in space.blocks:
            if not isinstance(simplex := block.set, Simplex):
                raise ValueError(
                    f"select='max_entropy' needs every variable on a Simplex, but one is on "
                    f"{block.domain or 'Reals()'}. Use select='min_norm'."
                )
            blocks.append(Block(Simplex(simplex.total, simplex.mask, simplex.dim, "entropy"), block.regularizer))
        super().__init__(Product(space.variables, blocks))

    def interior(self, x: Tensor) -> Tensor:
        return self.point(torch.zeros_like(x), 1.0)

    def gradient(self, x: Tensor) -> Tensor:
        return self.space._map(lambda b, x: b.set._floored(x).log(), x)

    def lift(self, x: Tensor, g: Tensor, alpha: float, step: float) -> Tensor:
        return self.space._map(lambda b, x: b.set._masked((b.set._floored(x) / like(b.set.total, x)).log(), 0.0), x)

    def point(self, z: Tensor, step: float) -> Tensor:
        return self.space._map(lambda b, z: like(b.set.total, z) * b.set._masked(z, -math.inf).softmax(b.set.dim), z)

    def equations(self, z: Tensor, x: Tensor, g: Tensor, alpha: float, step: float) -> Tensor:
        def of_block(block: Any, z: Tensor, g: Tensor) -> Tensor:
            simplex, dim = block.set, block.set.dim
            allowed = simplex._masked(torch.ones_like(z), 0.0)
            costs = allowed * (simplex._costs(g, block.regularizer) + alpha * z)
            mean = costs.sum(dim, keepdim=True) / allowed.sum(dim, keepdim=True)
            gauge = simplex._masked(z, -math.inf).logsumexp(dim, keepdim=True)
            return torch.where(allowed > 0, costs - mean + gauge / step, z)

        return self.space._map(of_block, z, g)
