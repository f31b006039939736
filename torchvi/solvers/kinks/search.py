"""What the methods for kinks share: their evaluations, the best certificate so far, and the scale of the search."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._common.errors import non_finite_field
from ..driver.problem import Problem
from ..driver.rows import host
from .accuracy import Means
from .monotonicity import Sample

_RADIUS = 2.0  # without bounds, a certificate covers this many times the distance that the run has come


class Search:
    """On an unbounded domain, ``bound`` covers only the points within ``radius``. That guides, but proves nothing."""

    def __init__(self, problem: Problem, start: Tensor, x: Tensor) -> None:
        self.problem = problem
        self.space = problem.space
        self.sample = Sample(problem)
        self.means: Means | None = None
        self.terms: tuple[Tensor, Tensor] | None = None  # the points and weights of ``means``, if they were kept
        self.bound = math.inf
        self.latest = x
        self.forces = torch.zeros_like(x)  # the largest size that each entry of the field has had
        self._start = start
        self._diameters = self.space.diameters(x)
        self.radius = math.hypot(*self._diameters)
        if not self.space.bounded():
            self.radius = self._radius_at(x) or 1.0

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``x`` as the variables can hold it, and its field."""
        if self.space.coarsest != self.space.dtype:
            self.space.write(x)
            x = self.space.read()
        g = self.problem.field(x, exact=True)
        if not math.isfinite(float(g.sum())):
            raise non_finite_field()
        self.latest = x
        self.forces = self.forces.maximum(g.abs())
        self.sample.note(x, g)
        return x, g

    def slope(self, x: Tensor, g: Tensor) -> np.ndarray:
        """The normal of the cut at ``x``: the field ``g`` plus the regularizers' slope."""
        if self.space.regularized:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                value = sum(block.value(part) for block, part in zip(self.space.blocks, self.space.split(leaf)))
                if isinstance(value, Tensor) and value.requires_grad:
                    g = g + torch.autograd.grad(value, leaf)[0]
        return np.asarray(host(g))

    def offer_weighted(self, terms: list[tuple[tuple[Tensor, Tensor], float]]) -> None:
        """Offer the certificate that some evaluations and their weights make."""
        if terms:
            evaluations, weights = zip(*terms)
            points, fields = (torch.stack(own) for own in zip(*evaluations))
            shares = torch.tensor(weights, dtype=torch.float64, device="cpu")
            self.offer(Means.of(self.space, points, fields, shares), (points, shares))

    def measure(self, means: Means) -> float:
        if self.space.bounded():
            return means.bound(self.space, self.radius)
        return means.bound_within(self.space, self.radius)

    def offer(self, means: Means, terms: tuple[Tensor, Tensor] | None = None) -> None:
        bound = self.measure(means)
        if not bound < self.bound:
            return
        self.means = replace(means, fields=[means.g.clone()])  # the original may go on summing
        self.terms = terms
        self.bound = bound
        self.reach(self._radius_at(means.x))

    def reach(self, distance: float) -> None:
        """Without bounds, let the certificate cover at least ``distance``."""
        if self.means is not None and distance > self.radius and not self.space.bounded():
            self.radius = 2 * distance
            self.bound = self.measure(self.means)

    def steepness(self) -> float:
        """The bound in a form that a growing radius leaves about the same."""
        return self.bound / self.radius

    def floor(self) -> float:
        """The part of the bound that is there for rounding, and that no step can lower."""
        return 0.0 if self.means is None else self.means.rounding(self.space, self.radius)

    def best(self) -> Tensor:
        """The certificate's point, with all the digits that it has."""
        return self.latest if self.means is None else self.means.x

    def sizes(self) -> list[float]:
        """The scale of each variable: its set's diameter, or else the radius."""
        return [diameter if 0 < diameter < math.inf else self.radius for diameter in self._diameters]

    def units(self, x: Tensor) -> Tensor:
        """``sizes``, for each entry."""
        return self.space.flatten(torch.full_like(part, size) for part, size in zip(self.space.split(x), self.sizes()))

    def _radius_at(self, x: Tensor) -> float:
        return _RADIUS * max(float((x - self._start).norm()), float(x.norm()))


def like(x: np.ndarray, other: Tensor) -> Tensor:
    return torch.from_numpy(x).to(other.dtype).to(other.device)
