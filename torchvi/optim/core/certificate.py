"""The sums behind ``AdaptiveMirrorProx.error_bound()``, the bound on the gap of the weighted average."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..._common.inputs import wide
from ..._stacks import whole
from .group import Group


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

    @staticmethod
    def begin(groups: list[Group], start: list[list[Tensor]]) -> Certificate:
        radius = 0.0
        diameter = 0.0
        metric = _metric(groups)
        for group, points, (_, _, share) in zip(groups, start, metric):
            for block, point in zip(group.blocks, points):
                if share and block.bounded(point):
                    x = whole(point).to(wide(point.dtype))
                    radius += block.radius(x) / share
                    diameter = math.hypot(diameter, block.diameter(x))
                else:
                    radius = math.inf
        terms = copy.deepcopy([block.describe(fully=True) for group in groups for block in group.blocks])
        return Certificate(radius, diameter, metric, terms)

    def extended(
        self, groups: list[Group], weight: float, *, excess: float, noise: float, rounding: float, fits: bool
    ) -> Certificate:
        """The record after one more accepted step. ``fits`` is false if a domain has changed."""
        metric = _metric(groups)
        same_metric = len(metric) == len(self.metric) and all(
            math.isclose(a, b, rel_tol=1e-9) for now, then in zip(metric, self.metric) for a, b in zip(now, then)
        )
        return replace(
            self,
            radius=self.radius if same_metric and fits else math.inf,  # the proof's sum telescopes in a fixed metric
            weight=self.weight + weight,
            excess=self.excess + weight * excess,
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

    def bound(self) -> float:
        if not self.weight or self.radius == math.inf:
            return math.inf
        proven = (self.radius + self.excess + float(self.noise) * self.diameter) / self.weight
        return max(proven, self.rounding)


def _metric(groups: list[Group]) -> list[list[float]]:
    largest = max(group.lr for group in groups)
    return [[group.index, len(group.params), group.lr / largest] for group in groups]
