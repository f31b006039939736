"""The sums behind ``AdaptiveMirrorProx.error_bound()``, which is the lesser of two bounds on the average's gap.

One is the paper's R^2 / S. The other is the accuracy certificate that solvers/kinks/accuracy.py explains: the
covariance of the points y and their fields, plus the strong gap of the mean point under the mean field.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._common.inputs import precise, wide
from ..._stacks import whole
from .group import Group
from .reductions import add_up, total


@dataclass(frozen=True)
class Certificate:
    """The record of a run. The field names are those of the checkpoint."""

    radius: float  # R^2, in the metric that the learning rates set
    diameter: float
    metric: list[list[float]]  # each group's index, length, and lr as a share of the largest
    terms: list[dict[str, Any]] | None = None  # the domains and regularizers; the first release did not record them
    weight: float = 0.0  # S
    excess: float = 0.0  # the weighted sum of the amounts by which the test was allowed to fail
    noise: float = 0.0  # the weighted sum of the norms of the oracle's errors
    steps: int = 0
    rounding: float = 0.0  # the gap that rounding in the average could cause
    fields: list[Tensor] | None = None  # the means of g(y), for as long as the second bound holds
    covariance: Tensor | float = 0.0  # of y and g(y)
    value: Tensor | float = 0.0  # the mean of the regularizers
    doubt: float = 0.0  # the weighted sum of what an unknown oracle's errors could add

    @staticmethod
    def begin(groups: list[Group], start: list[list[Tensor]]) -> Certificate:
        radius = 0.0
        diameter = 0.0
        bounded = True
        metric = _metric(groups)
        for group, points, (_, _, share) in zip(groups, start, metric):
            for block, point in zip(group.blocks, points):
                if share and block.bounded(point):
                    x = whole(point).to(wide(point.dtype))
                    radius += block.radius(x) / share
                    diameter = math.hypot(diameter, block.diameter(x))
                else:
                    radius = math.inf
                    bounded = False
        terms = copy.deepcopy([block.describe(fully=True) for group in groups for block in group.blocks])
        has_sums = bounded and not any(group.sharded for group in groups)
        return Certificate(radius, diameter, metric, terms, fields=[] if has_sums else None)

    @property
    def is_void(self) -> bool:
        return self.radius == math.inf and self.fields is None

    def checked(self, groups: list[Group], fits: bool) -> Certificate:
        """The record, which is void if the metric has changed, or a domain. ``fits`` is false if one has."""
        metric = _metric(groups)
        same_metric = len(metric) == len(self.metric) and all(
            math.isclose(a, b, rel_tol=1e-9) for now, then in zip(metric, self.metric) for a, b in zip(now, then)
        )
        return self if same_metric and fits else replace(self, radius=math.inf, fields=None)

    def with_point(self, groups: list[Group], points: list[Tensor], means: list[Tensor], weight: float) -> Certificate:
        """The second bound's sums with ``points``, whose field is in ``.grad``. ``means`` do not hold them yet.

        The step has been accepted, so ``fields`` move in place, as the average does.
        """
        if self.fields is None:
            return self
        grads = [g if group.sign > 0 else -g for group in groups for g in group.grads()]
        grads = [g.to(mean.dtype) for g, mean in zip(grads, means)]
        blocks = [block for group in groups for block in group.blocks]
        values = [block.value(y.to(mean.dtype)) for block, y, mean in zip(blocks, points, means) if block.regularizer]
        value = add_up(values) if values else 0.0
        if not self.weight:
            return replace(self, fields=[g.clone() for g in grads], value=value)
        share = weight / (self.weight + weight)
        fields = [field.to(mean) for field, mean in zip(self.fields, means)]
        product = total(lambda mean, y, field, g: torch.dot(y - mean, g - field), means, points, fields, grads)
        torch._foreach_lerp_(fields, grads, share)
        return replace(
            self,
            fields=fields,
            covariance=(1 - share) * (_beside(self.covariance, product) + share * product),
            value=(1 - share) * _beside(self.value, product) + share * value,
        )

    def extended(self, weight: float, *, excess: float, doubt: float, noise: float, rounding: float) -> Certificate:
        """The record after one more accepted step."""
        return replace(
            self,
            weight=self.weight + weight,
            excess=self.excess + weight * (excess + doubt),
            doubt=self.doubt + weight * doubt,
            noise=self.noise + weight * noise,
            steps=self.steps + 1,
            rounding=max(self.rounding, rounding),
        )

    def fits(self, groups: list[Group]) -> bool:
        """Whether the domains and regularizers are still those that the run began with."""
        if self.terms is None:
            return True
        blocks = [block for group in groups for block in group.blocks]
        if len(blocks) != len(self.terms):
            return False
        return not any(block.mismatch(terms, fully=True) for block, terms in zip(blocks, self.terms))

    def bound(self, groups: list[Group], means: list[Tensor], slack: float) -> float:
        """``means`` is the average, and ``slack`` the amount by which each test was allowed to fail."""
        if not self.weight or self.is_void:
            return math.inf
        blocks = [block for group in groups for block in group.blocks]
        params = [p for group in groups for p in group.params]
        diameter = self.diameter
        if self.noise and self.radius == math.inf:  # only a large custom set has no radius, and its diameter is a guess
            diameter = math.hypot(*(block.diameter(p.detach(), proven=True) for block, p in zip(blocks, params)))
        noise = float(self.noise) * diameter / self.weight
        first = max((self.radius + self.excess) / self.weight + noise, self.rounding) + slack
        if self.fields is None:
            return first
        gap = float(self.covariance) + float(self.value)
        for block, p, mean, g in zip(blocks, params, means, self.fields):
            x = mean.to(p.dtype) if block.is_custom else precise(mean)
            gap += float(block.gap(x, g.to(x)) - block.value(x))
        return min(first, max(gap, 0.0) + self.doubt / self.weight + noise + self.rounding)


def _beside(value: Tensor | float, other: Tensor) -> Tensor | float:
    """``value`` on the device of ``other``, to which a model may have been moved."""
    return value.to(other) if isinstance(value, Tensor) else value


def _metric(groups: list[Group]) -> list[list[float]]:
    largest = max(group.lr for group in groups)
    return [[group.index, len(group.params), group.lr / largest] for group in groups]
