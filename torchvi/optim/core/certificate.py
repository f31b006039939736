"""The sums behind ``AdaptiveMirrorProx.error_bound()``, which is the lesser of two bounds on the average's gap.

One is the paper's R^2 / S, for S the ``weight``. The other is the accuracy certificate of the points y, for
as long as ``fields`` is set.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._common.inputs import precise, wide
from ..._stacks import whole
from .accuracy import Accuracy
from .group import Group
from .reductions import add_up


@dataclass
class Certificate(Accuracy):
    """The record of a run. The field names are those of the checkpoint. A step changes a copy."""

    radius: float  # R^2, in the metric that the learning rates set
    diameter: float
    metric: list[list[float]]  # each group's index, length, and lr as a share of the largest
    terms: list[dict[str, Any]] | None = None  # the domains and regularizers; the first release did not record them
    excess: float = 0.0  # the weighted sum of the amounts by which the test was allowed to fail
    noise: float = 0.0  # the weighted sum of the norms of the oracle's errors
    steps: int = 0
    rounding: float = 0.0  # the gap that rounding in the average could cause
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

    def void(self) -> None:
        self.radius = math.inf
        self.fields = None

    def has_metric(self, groups: list[Group]) -> bool:
        """Whether the groups, and the ratios of their rates, are still those that the run began with."""
        metric = _metric(groups)
        if metric == self.metric or len(metric) != len(self.metric):
            return metric == self.metric
        return all(
            math.isclose(a, b, rel_tol=1e-9) for now, then in zip(metric, self.metric) for a, b in zip(now, then)
        )

    def add_point(self, groups: list[Group], means: list[Tensor], weight: float) -> None:
        """Add the parameters, whose field is in ``.grad``, to the second bound's sums. ``means`` do not hold them yet.

        The step has been accepted, so ``fields`` move in place, as the average does.
        """
        if self.fields is None:
            return
        points = [p for group in groups for p in group.params]
        grads = [g if group.sign > 0 else -g for group in groups for g in group.grads()]
        grads = [g if g.dtype is mean.dtype else g.to(mean.dtype) for g, mean in zip(grads, means)]
        blocks = [block for group in groups for block in group.blocks]
        values = [block.value(y.to(mean.dtype)) for block, y, mean in zip(blocks, points, means) if block.regularizer]
        self.add(means, points, grads, add_up(values) if values else 0.0, weight)

    def add_step(self, weight: float, *, excess: float, doubt: float, noise: float, rounding: float) -> None:
        self.weight += weight
        self.excess += weight * (excess + doubt)
        self.doubt += weight * doubt
        self.noise = self.noise + weight * noise
        self.steps += 1
        self.rounding = max(self.rounding, rounding)

    def is_refuted(self, allowance: float) -> bool:
        """Whether the covariance is negative beyond the errors and ``allowance``. A monotone field's never is."""
        if self.fields is None or not self.weight:
            return False
        errors = 2 * (float(self.noise) * self.diameter + self.doubt) / self.weight
        return float(self.covariance) < -(errors + self.rounding + allowance)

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
        gap = value = 0.0
        for block, p, mean, g in zip(blocks, params, means, self.fields):
            x = mean.to(p.dtype) if block.is_custom else precise(mean)
            gap += float(block.gap(x, g.to(x)))
            value += float(block.value(x))
        return min(first, self.spread(value) + max(gap, 0.0) + self.doubt / self.weight + noise + self.rounding)


def _metric(groups: list[Group]) -> list[list[float]]:
    largest = max(group.lr for group in groups)
    return [[group.index, len(group.params), group.lr / largest] for group in groups]
