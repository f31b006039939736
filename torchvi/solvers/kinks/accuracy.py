"""The accuracy certificate of Nemirovski, Onn and Rothblum (2010), for fields that jump.

For a monotone field, points z_i with fields g_i, and weights w_i >= 0 that sum to 1, the weak gap of the mean point is
at most the largest sum of w_i (<g_i, z_i - z> + f(z_i) - f(z)) over z in the domain. That is the covariance of the
fields and the points, plus the mean of f, plus a strong gap. In this form no large terms cancel.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._common.inputs import precise
from ...domains.product import Product

_ROUNDING = 4.0  # times eps: the relative error allowed for in each field, and in the point that is returned
_REACHES = 8  # step sizes that are tried for a bound within a radius, each 16 times the last


@dataclass
class Means:
    """The weighted means of flat points and their fields, in float64."""

    x: Tensor
    g: Tensor
    covariance: float
    value: float  # of the regularizers
    force: float  # the largest norm of a field
    weight: float = 1.0

    @staticmethod
    def of(space: Product, points: Tensor, fields: Tensor, weights: Tensor) -> Means:
        """``points`` and ``fields`` have a row for each of the ``weights``."""
        points = precise(points)
        fields = precise(fields)
        weights = weights.to(points) / float(weights.sum())
        x = weights @ points
        g = weights @ fields
        covariance = float(weights @ ((points - x) * (fields - g)).sum(1))
        value = 0.0
        if space.regularized:
            value = sum(weight * space.value(point) for weight, point in zip(weights.tolist(), points))
        return Means(x, g, covariance, value, float(fields.norm(dim=1).max()))

    def add(self, space: Product, x: Tensor, g: Tensor, weight: float) -> None:
        share = weight / (self.weight + weight)
        move = precise(x) - self.x
        change = precise(g) - self.g
        product, force = torch.stack([move.dot(change), precise(g.norm())]).tolist()
        self.covariance = (1 - share) * (self.covariance + share * product)
        self.x = self.x.add(move, alpha=share)
        self.g = self.g.add(change, alpha=share)
        if space.regularized:
            self.value += share * (space.value(precise(x)) - self.value)
        self.force = max(self.force, force)
        self.weight += weight

    def bound(self, space: Product, diameter: float) -> float:
        """The bound on a bounded domain, with room for the rounding of the fields and of the mean point."""
        return self._spread(space) + space.gap(self.x, self.g) + self.rounding(space, diameter)

    def rounding(self, space: Product, diameter: float) -> float:
        return _ROUNDING * space.eps * self.force * (diameter + float(self.x.norm()))

    def bound_within(self, space: Product, radius: float) -> float:
        """The same bound over the points within ``radius`` of the mean. It holds for any step size, by duality."""
        step = radius / max(float(self.g.norm()), 1e-300)
        gaps = []
        for _ in range(_REACHES):
            z = space.prox(self.x, self.g, step, euclidean=True)
            gain = float(self.g.dot(self.x - z)) + space.value(self.x) - space.value(z)
            gaps.append(gain + (radius**2 - float((z - self.x).square().sum())) / (2 * step))
            if len(gaps) > 1 and gaps[-1] >= gaps[-2]:
                break
            step *= 16
        return self._spread(space) + min(gaps) + self.rounding(space, radius)

    def _spread(self, space: Product) -> float:
        """It is negative only through rounding, or for a field that is not monotone."""
        convexity = self.value - space.value(self.x) if space.regularized else 0.0
        return max(self.covariance + convexity, 0.0)
