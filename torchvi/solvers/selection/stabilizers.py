"""The functions h that select a solution, each with the equations of the problem whose field is g + weight * h'."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...domains import KL, Simplex
from ...domains.product import Product
from ...domains.softmax import Softmax
from ..driver.rows import OneRow
from ..general.newton import Equations, NormalMap
from ..linalg.jacobian import jacobian


class Stabilizer:
    """h = |x - centre|^2 / 2. ``space`` has the geometry that suits h."""

    degree = 0  # a weight comparable to the field is its slope times the point's size to this power

    def __init__(self, space: Product, centre: Tensor | float = 0.0) -> None:
        self.space = space
        self._centre = centre

    def minimum(self, like: Tensor) -> Tensor:
        """The point of the domain where h is least, at which the path begins."""
        return self.space.project(torch.zeros_like(like) + self._centre)

    def gradient(self, x: Tensor) -> Tensor:
        return x - self._centre

    def equations(self, rows: OneRow, weight: float, step: float) -> Equations:
        return NormalMap(rows, step, weight, self._centre)


class Entropy(Stabilizer):
    """h = sum of x log x, on simplices."""

    degree = 1

    def __init__(self, space: Product) -> None:
        self._charts = []
        for block in space.blocks:
            if not isinstance(block.set, Simplex):
                raise ValueError(
                    f"select='max_entropy' needs every variable on a Simplex, but one is on "
                    f"{block.domain or 'Reals()'}. Use select='min_norm'."
                )
            if block.set.cap is not None or isinstance(block.regularizer, KL):
                raise ValueError("select='max_entropy' cannot be joined with a cap or with KL. Use select='min_norm'.")
            self._charts.append(Softmax(block.set, block))
        super().__init__(Product(space.variables, [chart.block for chart in self._charts]))

    def map(self, fn: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        """``fn`` of each variable's chart and its parts of ``vectors``."""
        parts = zip(self._charts, *(self.space.split(vector.reshape(-1)) for vector in vectors))
        return self.space.flatten(fn(*arguments) for arguments in parts).view(vectors[0].shape)

    def minimum(self, like: Tensor) -> Tensor:
        return self.map(Softmax.point, torch.zeros_like(like))

    def gradient(self, x: Tensor) -> Tensor:
        return self.map(Softmax.logits, x)

    def equations(self, rows: OneRow, weight: float, step: float) -> Equations:
        return _InLogits(self, weight, step)


class _InLogits:
    def __init__(self, entropy: Entropy, weight: float, step: float) -> None:
        self._entropy = entropy
        self.weight = weight
        self._step = step

    def lift(self, x: Tensor, g: Tensor) -> Tensor:
        return self._entropy.gradient(x)

    def point(self, z: Tensor) -> Tensor:
        return self._entropy.map(Softmax.point, z)

    def values(self, z: Tensor, x: Tensor, g: Tensor) -> Tensor:
        return self._entropy.map(lambda chart, z, g: chart.equations(z, g, self.weight, 1 / self._step), z, g)

    def matrix(self, z: Tensor, g: Tensor, slope: Tensor, chosen: Tensor) -> Tensor:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            g = g.detach().requires_grad_()
            x = self.point(z)
            by_z, by_g = jacobian(self.values(z, x, g), [z, g], vectorize=True).chunk(2, 2)
            return by_z + by_g @ slope @ jacobian(x, [z], vectorize=True)
