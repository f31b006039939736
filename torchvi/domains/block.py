"""A domain and a regularizer, joined for one variable."""

from __future__ import annotations

import torch
from torch import Tensor

from .._inputs import like, wide
from .base import Custom, Domain, Geometry
from .box import Box, Reals
from .regularizers import Regularizer


class Block:
    """The prox step and the error measures of one (domain, regularizer) pair."""

    def __init__(self, domain: Domain | None = None, regularizer: Regularizer | None = None) -> None:
        if not isinstance(domain, Domain | None):
            raise TypeError(f"domain is {domain!r}. Pass an instance of a Domain, such as torchvi.Box(-1, 1).")
        if not isinstance(regularizer, Regularizer | None):
            raise TypeError(f"regularizer is {regularizer!r}. Pass torchvi.L1(weight) or torchvi.Hinge(weight).")
        self.domain, self.regularizer = domain, regularizer
        self.set: Geometry
        if domain is None:
            self.set = Reals()
        elif isinstance(domain, Geometry) and type(domain).project is Geometry.project:
            self.set = domain
        else:
            self.set = Custom(domain)
        if regularizer is not None and not self.set._accepts(regularizer):
            raise ValueError(
                f"regularizer {regularizer} has no exact prox step on the domain {domain}. Use a box, a ball centred "
                "on the knee, or a simplex with knee <= 0; or state the constraint through Lagrangian."
            )
        self.free = isinstance(self.set, Reals) and regularizer is None
        self.clamps = isinstance(self.set, Box) and regularizer is None  # the prox step is a step, then a clamp

    def check(self, x: Tensor) -> None:
        """Raise unless the pair fits a variable like ``x``."""
        self.set._check(x)
        if self.regularizer is not None:
            self.regularizer._check(x)

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        """argmin over z in the domain of step * (<g, z> + f(z)) + V(z, x)."""
        method = self.set._prox if euclidean else self.set._mirror
        if x.dtype == wide(x.dtype) or isinstance(self.set, Custom):
            return method(x, g, step, self.regularizer)
        return method(x.float(), g.float(), step, self.regularizer).to(x.dtype)

    def value(self, x: Tensor) -> Tensor:
        """f(x)."""
        return x.new_zeros(()) if self.regularizer is None else self.regularizer._values(x).sum()

    def residual(self, x: Tensor, g: Tensor) -> Tensor:
        """The entries of x - prox(x - g) up to sign, in a form that a large ``x`` cannot round to zero."""
        if self.free:
            return g
        if isinstance(self.set, Box):
            if self.regularizer is not None:
                left, right = self.regularizer._slopes(x)
                g = (x - like(self.regularizer.knee, x)).clamp(g + left, g + right)
            low, high = self.set._bounds(x)
            return g.clamp(x - high, x - low)
        return torch.maximum((x - self.prox(x, g, 1.0, euclidean=True)).abs(), torch.finfo(x.dtype).eps / 2 * x.abs())
