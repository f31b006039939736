"""The simplex, in Euclidean and entropy geometry."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._common.inputs import as_constant, as_mask, choice, dimension, like, moved, precise
from .base import VectorSet
from .regularizers import Regularizer

INWARD = 0.01  # how far a start with zeros moves towards the centre, in entropy geometry


def project_simplex(x: Tensor, total: float | Tensor = 1.0, dim: int = -1) -> Tensor:
    """Project onto {z >= 0, sum z = total}. Entries of ``-inf`` come out as 0."""
    x = x - x.detach().amax(dim, keepdim=True)
    shape = [1] * x.ndim
    shape[dim] = -1
    ranks = torch.arange(1, x.shape[dim] + 1, dtype=x.dtype, device=x.device).view(shape)
    thresholds = (x.sort(dim, descending=True).values.cumsum(dim) - total) / ranks
    return (x - thresholds.max(dim, keepdim=True).values).relu()


def relative_entropies(z: Tensor, x: Tensor) -> Tensor:
    """z log(z / x) - z + x for positive entries, in a form that keeps its digits when they are close."""
    change = (z - x) / x
    log_ratio = torch.where(change.abs() < 0.5, change.log1p(), z.log() - x.log())
    return (z * log_ratio - (z - x)).relu()


class Simplex(VectorSet):
    """Non-negative vectors along ``dim`` that sum to ``total``: probabilities, shares, or flows on routes.

    Args:
        total: a number of at least 0, or a tensor with one for each vector.
        mask: true where an entry may be positive, and false where it has to be 0.
        dim: the dimension along which the vectors lie. The others hold independent copies of the set.
        geometry: ``"euclidean"``, or ``"entropy"`` for multiplicative steps under the divergence ``total * KL``.
            Those keep every entry a little above 0, since one that reached it could never grow again.

    Example:
        >>> vi.Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    _size = "total"

    def __init__(self, total: Any = 1.0, mask: Any = None, dim: int = -1, geometry: str = "euclidean") -> None:
        self.total = as_constant("total", total, signed=False)
        self.mask = None if mask is None else as_mask("mask", mask)
        self.dim = dimension("dim", dim)
        self.geometry = choice("geometry", geometry, ("euclidean", "entropy"))
        self._entropic = geometry == "entropy"
        if self._entropic and torch.as_tensor(self.total == 0).any():
            raise ValueError("total is 0, where entropy is undefined. Pass total > 0 or use geometry='euclidean'.")
        if self.mask is not None and -self.mask.ndim <= dim < self.mask.ndim:
            self._check_mask(self.mask)

    def _check_mask(self, mask: Tensor) -> None:
        if not mask.any(self.dim).all():
            raise ValueError(f"mask has an empty row: no true entry along dim={self.dim}. Allow one in every row.")

    def _check(self, x: Tensor) -> None:
        super()._check(x)
        if self.mask is not None:
            self._check_mask(self.mask.expand_as(x))

    def _masked(self, x: Tensor, fill: float) -> Tensor:
        mask = self.mask
        return x if mask is None else torch.where(moved(mask, x.device, mask.dtype), x, fill)

    def _costs(self, g: Tensor, regularizer: Regularizer | None) -> Tensor:
        """The slope of <g, z> + f(z) above its least entry. A common offset changes nothing but costs digits."""
        if regularizer is not None:
            g = g + regularizer._slopes(g)[1]
        return self._masked(g - self._masked(g.detach(), math.inf).amin(self.dim, keepdim=True), 0.0)

    def _floored(self, x: Tensor) -> Tensor:
        return x.clamp(min=like(self.total, x) * torch.finfo(x.dtype).eps ** 2)

    def _project(self, x: Tensor) -> Tensor:
        return project_simplex(self._masked(x, -math.inf), like(self.total, x), self.dim)

    def _linear_limits(self, x: Tensor) -> tuple[Any, Any, Any, Any]:
        totals = self._sizes(x)
        groups = torch.arange(totals.numel(), device=x.device).view(totals.shape)
        return 0.0, self._masked(torch.where(totals > 0, math.inf, 0.0).expand_as(x), 0.0), groups, totals

    def _accepts(self, regularizer: Regularizer) -> bool:
        return bool(torch.as_tensor(regularizer.knee <= 0).all())  # then it is linear on the simplex

    def _prox(self, x: Tensor, g: Tensor, step: float | Tensor, regularizer: Regularizer | None) -> Tensor:
        return super()._prox(x, self._costs(g, regularizer), step, None)

    def _mirror(self, x: Tensor, g: Tensor, step: float | Tensor, regularizer: Regularizer | None) -> Tensor:
        if not self._entropic:
            return self._prox(x, g, step, regularizer)
        total = like(self.total, x)
        logits = self._floored(x).log() - step / total * self._costs(g, regularizer)
        return self._masked(self._floored(total * self._masked(logits, -math.inf).softmax(self.dim)), 0.0)

    def _divergence(self, z: Tensor, x: Tensor) -> Tensor:
        if not self._entropic:
            return super()._divergence(z, x)
        return like(self.total, x) * relative_entropies(self._floored(z), self._floored(x))

    def _mirror_map(self, x: Tensor) -> Tensor:
        return like(self.total, x) * self._floored(x).log() if self._entropic else x

    def _inside(self, x: Tensor) -> Tensor:
        total = like(self.total, x)
        stuck = self._masked(x <= total * torch.finfo(x.dtype).eps ** 2, False).any(self.dim, keepdim=True)
        return torch.where(stuck, x.lerp(self._project(torch.zeros_like(x)), INWARD), x) if stuck.any() else x

    def _contains(self, x: Tensor, rounding: float) -> bool:
        x, total = precise(x), like(self.total, precise(x))
        # A projection's threshold is rounded at the size of the largest entry, and shifts every positive one.
        allowed = rounding * x.amax(self.dim, keepdim=True) * (x > 0).sum(self.dim, keepdim=True)
        off = (x.sum(self.dim, keepdim=True) - total).abs() > allowed
        return not bool(off.any() | ((x < 0) | (self._masked(x, 0.0) < x)).any())

    def _dual_square(self, g: Tensor) -> Tensor:
        g = self._masked(g, 0.0)
        return super()._dual_square(g.abs().amax(self.dim) if self._entropic else g)

    def _radius(self, x: Tensor) -> float:
        total, least = like(self.total, x), self._masked(x, math.inf).amin(self.dim, keepdim=True)
        if self._entropic:
            mass = self._floored(x).sum(self.dim, keepdim=True)
            return float((total * (total * (total / self._floored(least)).log() - total + mass)).sum())
        return float((x.square().sum(self.dim, keepdim=True) - 2 * total * least + total**2).sum()) / 2

    def _diameter(self, x: Tensor) -> float:
        return math.sqrt(2) * float(self._sizes(x).norm())

    def _gap(self, x: Tensor, g: Tensor, regularizer: Regularizer | None) -> Tensor:
        return (x * self._costs(g, regularizer)).sum()
