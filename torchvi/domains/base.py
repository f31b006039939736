"""What a set is to its author (``Domain``) and to the methods (``Geometry``)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._inputs import as_tensor, wide
from .constants import Constants
from .regularizers import Regularizer


class Domain(Constants, ABC):
    """A closed convex set. To add one, subclass this and write ``project``.

    Tensors assigned to attributes follow the operator through ``.to()`` and ``state_dict()``.
    """

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The point of the set that is nearest to ``x`` in the Euclidean norm."""


class Geometry(Domain):
    """A set with all that methods ask of one. The defaults hold for any set that can be projected onto."""

    _separable = False
    _entropic = False

    def project(self, x: Tensor) -> Tensor:
        """The point of the set that is nearest to ``x`` in the Euclidean norm."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = as_tensor("x", x)
        self._check(x)
        return self._project(x if self._separable else x.to(wide(x.dtype))).to(x.dtype)

    @abstractmethod
    def _project(self, x: Tensor) -> Tensor: ...

    def _accepts(self, regularizer: Regularizer) -> bool:
        """Whether ``_prox`` is exact with this regularizer."""
        return False

    def _prox(self, x: Tensor, g: Tensor, step: float | Tensor, regularizer: Regularizer | None) -> Tensor:
        """argmin over z in the set of step * (<g, z> + f(z)) + |z - x|^2 / 2."""
        z = torch.addcmul(x, step, g, value=-1) if isinstance(step, Tensor) else torch.add(x, g, alpha=-step)
        return self._project(z if regularizer is None else regularizer._shrink(z, step))

    def _mirror(self, x: Tensor, g: Tensor, step: float | Tensor, regularizer: Regularizer | None) -> Tensor:
        """``_prox`` with the set's own divergence in place of the squared distance."""
        return self._prox(x, g, step, regularizer)

    def _divergence(self, z: Tensor, x: Tensor) -> Tensor:
        """Terms, shaped like ``x``, that sum to the Bregman divergence V(z, x)."""
        return (z - x).square() / 2

    def _mirror_map(self, x: Tensor) -> Tensor:
        """The gradient of the prox function that defines the divergence."""
        return x

    def _dual_square(self, g: Tensor) -> Tensor:
        """The squared dual norm of ``g``."""
        return g.square().sum()

    def _pool(self, values: Tensor) -> Tensor:
        """The mean over entries that the set ties together, and that therefore have to share a step size."""
        return values.mean()

    def _inside(self, x: Tensor) -> Tensor:
        return x

    def _breaks_a_sign(self, x: Tensor) -> Tensor | bool:
        """Whether an entry that has to be at least 0, or exactly 0, is not."""
        return False

    def _bounded(self, x: Tensor) -> bool:
        return False

    def _radius(self, x: Tensor) -> float:
        """An upper bound on V(z, x) over z in the set."""
        return math.inf

    def _diameter(self, x: Tensor) -> float:
        """An upper bound on the Euclidean diameter, for a variable shaped like ``x``."""
        return math.inf

    def _gap(self, x: Tensor, g: Tensor, regularizer: Regularizer | None) -> Tensor:
        """max over z in the set of <g, x - z> + f(x) - f(z): the support function, measured from ``x``."""
        raise TypeError(
            "A gap needs the support function of the domain, and a custom Domain has only project. "
            "Use the residual instead."
        )


class VectorSet(Geometry):
    """A bounded set of vectors along ``dim``, of a size given by the attribute named in ``_size``."""

    _size: str
    dim: int

    def _check(self, x: Tensor) -> None:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(
                f"{type(self).__name__} acts along dim={self.dim}, which a variable of shape {tuple(x.shape)} "
                "does not have. Change dim, or add a dimension to the variable."
            )
        super()._check(x)
        size, dim = getattr(self, self._size), self.dim % x.ndim - x.ndim
        if isinstance(size, Tensor) and size.ndim >= -dim and size.shape[dim] != 1:
            raise ValueError(
                f"{self._size} has shape {tuple(size.shape)}, so it varies within a vector along dim={self.dim}. "
                f"Give it size 1 there, as with {self._size}.unsqueeze({self.dim})."
            )

    def _sizes(self, x: Tensor) -> Tensor:
        """The radius or total of each vector of ``x``."""
        return torch.zeros_like(x.narrow(self.dim, 0, 1)) + getattr(self, self._size)

    def _pool(self, values: Tensor) -> Tensor:
        return values.mean(self.dim, keepdim=True)

    def _bounded(self, x: Tensor) -> bool:
        return True


class Custom(Geometry):
    """A user's set, known by its projection alone."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def _project(self, x: Tensor) -> Tensor:
        result = self.domain.project(x)
        if not isinstance(result, Tensor) or result.shape != x.shape:
            raise ValueError(
                f"{type(self.domain).__name__}.project returned something other than a tensor of its input's "
                f"shape {tuple(x.shape)}. Return the projected point."
            )
        return result.to(x.dtype)
