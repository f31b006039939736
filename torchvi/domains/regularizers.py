"""Separable convex terms with one kink."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._common.inputs import as_constant, like
from .constants import Constants


class Regularizer(Constants):
    """A function that is zero at ``knee`` and linear on each side of it, entry by entry."""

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
        above, below, knee = x - step * right, x - step * left, like(self.knee, x)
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
