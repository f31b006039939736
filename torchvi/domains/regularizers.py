"""Convex terms that the prox step handles exactly, so that the field need not hold them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._common.inputs import as_constant, like, precise
from .._common.tracing import is_readable
from .constants import Constants


class Regularizer(Constants):
    """A sum over the entries. Except in ``KL``, each term is zero at ``knee`` and linear on each side of it."""

    weight: float | Tensor
    knee: float | Tensor

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes left and right of the knee."""
        raise NotImplementedError

    def _values(self, x: Tensor) -> Tensor:
        left, right = self._slopes(x)
        offset = x - like(self.knee, x)
        return torch.where(offset > 0, right, left) * offset

    def _shrink(self, x: Tensor, step: float | Tensor) -> Tensor:
        """argmin over z of step * f(z) + |z - x|^2 / 2."""
        left, right = self._slopes(x)
        above = x - step * right
        below = x - step * left
        knee = like(self.knee, x)
        if torch.is_grad_enabled() and (above.requires_grad or knee.requires_grad):
            # clamp has no gradient in bounds that coincide, as these do under a weight of zero.
            return torch.where(above >= knee, above, torch.where(below <= knee, below, knee))
        return knee.clamp(above, below)

    def _excess(self, slope: Tensor) -> Tensor:
        """The part of ``slope`` that no subgradient at the knee cancels."""
        return slope - slope.clamp(*self._slopes(slope))

    def _knee_is(self, point: float | Tensor) -> bool:
        return bool(torch.as_tensor(self.knee == point).all())


class L1(Regularizer):
    """The sum of ``weight * |x|``, which drives entries to exactly 0.

    Args:
        weight: a number of at least 0, or a tensor that broadcasts to the variable.
    """

    def __init__(self, weight: Any) -> None:
        self.weight = as_constant("weight", weight, signed=False)
        self.knee = 0.0

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weight = like(self.weight, x)
        return -weight, weight


class Hinge(Regularizer):
    """The sum of ``weight * max(x - knee, 0)``: a cost for each unit above a threshold.

    Args:
        weight: a number of at least 0, or a tensor that broadcasts to the variable.
        knee: the threshold, a number or such a tensor.
    """

    def __init__(self, weight: Any, knee: Any = 0.0) -> None:
        self.weight = as_constant("weight", weight, signed=False)
        self.knee = as_constant("knee", knee)

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return like(0.0, x), like(self.weight, x)


class KL(Regularizer):
    """``weight`` times the sum of ``x * log(x / prior)``, which holds a point on a ``Simplex`` near ``prior``.

    It works in both geometries. Steps are cheaper with ``geometry="entropy"``, where they have a closed form.

    Args:
        weight: a number of at least 0, or a tensor with one for each vector.
        prior: positive numbers that broadcast to the variable, and 0 only where the simplex's ``mask`` is false. They
            need not sum to 1. The default is uniform.

    Example:
        >>> costs = torch.tensor([0.0, 1.0], dtype=torch.float64)
        >>> op = vi.Field(lambda p: costs, [0.5, 0.5], vi.Simplex(geometry="entropy"), vi.KL(1.0))
        >>> vi.solve(op).x[0].round(decimals=2).tolist()  # the softmax of -costs
        [0.73, 0.27]
    """

    def __init__(self, weight: Any, prior: Any = None) -> None:
        self.weight = as_constant("weight", weight, signed=False)
        self.prior = None if prior is None else as_constant("prior", prior, signed=False)

    def _prior_slopes(self, x: Tensor) -> Tensor:
        """weight * log(prior). On a simplex, a uniform prior adds only a constant, which is left out."""
        prior = 1.0 if self.prior is None else self.prior
        if not isinstance(prior, Tensor):
            return like(0.0, x)
        prior = precise(prior)
        logs = torch.where(prior > 0, prior, 1).log()  # before any narrowing, in which a tiny prior would become 0
        return like(self.weight, x) * like(logs, x)

    def _entropy_slopes(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * x.clamp(min=torch.finfo(x.dtype).tiny).log()

    def _values(self, x: Tensor) -> Tensor:
        return x * (self._entropy_slopes(x) - self._prior_slopes(x))

    def _check_on(self, x: Tensor, dim: int, mask: Tensor | None) -> None:
        """Raise unless the tensors fit a simplex along ``dim``."""
        dim = dim % x.ndim - x.ndim
        if isinstance(self.weight, Tensor) and self.weight.ndim >= -dim and self.weight.shape[dim] != 1:
            raise ValueError(
                f"KL's weight has shape {tuple(self.weight.shape)}, so it varies within a vector, and there is no "
                f"exact prox step. Give it size 1 there, as with weight.unsqueeze({dim})."
            )
        zeros = torch.as_tensor(self.prior == 0)
        if mask is not None:
            zeros = zeros.to(mask.device) & mask
        if is_readable(zeros) and zeros.any():
            raise ValueError(
                "KL's prior has an entry of 0, where the divergence is infinite. Forbid such entries with "
                "Simplex(mask=prior > 0), or use prior.clamp(min=1e-30)."
            )
