"""Sets that bound each entry on its own."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._common.inputs import as_constant, like
from .._common.tracing import is_readable
from .base import Geometry
from .regularizers import Regularizer


class Box(Geometry):
    """The points with ``low <= x <= high``, entry by entry.

    Args:
        low: a number, or a tensor that broadcasts to the variable. It may be ``-inf``.
        high: the same, and may be ``inf``.

    Example:
        >>> vi.Box(0, 1).project(torch.tensor([-1.0, 0.5, 2.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    _separable = True

    def __init__(self, low: Any, high: Any) -> None:
        self.low = as_constant("low", low, infinite=True)
        self.high = as_constant("high", high, infinite=True)
        try:
            empty = torch.as_tensor((self.low > self.high) | (self.low == math.inf) | (self.high == -math.inf))
        except RuntimeError as error:
            raise ValueError(f"low and high do not broadcast together ({error}). Give them matching shapes.") from None
        if is_readable(empty) and empty.any():
            raise ValueError("low is above high, so the box is empty. Pass low <= high, with a finite point between.")

    def _bounds(self, x: Tensor) -> tuple[Any, Any]:
        if isinstance(self.low, Tensor) or isinstance(self.high, Tensor):
            return like(self.low, x), like(self.high, x)
        return self.low, self.high

    def _project(self, x: Tensor) -> Tensor:
        low, high = self._bounds(x)
        if torch.is_grad_enabled() and any(getattr(value, "requires_grad", False) for value in (x, low, high)):
            # clamp's gradient is wrong where the bounds coincide. At a bound, the point counts as held by it.
            return torch.where(x <= low, low, torch.where(x >= high, high, x))
        return x.clamp(low, high)

    def _contains(self, x: Tensor, rounding: float) -> bool:
        return not bool(((self._project(x) != x) & ~x.isnan()).any())

    def _linear_limits(self, x: Tensor) -> tuple[Any, Any, Any, Any]:
        return self.low, self.high, -1, 0.0

    def _accepts(self, regularizer: Regularizer) -> bool:
        return True

    def _pool(self, values: Tensor) -> Tensor:
        return values

    def _bounded(self, x: Tensor) -> bool:
        return bool(torch.as_tensor((self.low > -math.inf) & (self.high < math.inf)).all())

    def _radius(self, x: Tensor) -> float:
        low, high = self._bounds(x)
        return float((x - (low + high) / 2).abs_().add_((high - low) / 2).square_().sum()) / 2

    def _diameter(self, x: Tensor) -> float:
        return float((like(self.high, x) - like(self.low, x)).expand_as(x).norm())

    def _gap(self, x: Tensor, g: Tensor, regularizer: Regularizer | None) -> Tensor:
        low = like(self.low, x)
        high = like(self.high, x)
        slope, rest = (-g, x) if regularizer is None else (regularizer._excess(-g), like(regularizer.knee, x))
        best = torch.where(slope < 0, low, torch.where(slope > 0, high, rest.clamp(low, high)))
        gap = g * (x - best)
        if regularizer is not None:
            gap = gap + regularizer._values(x) - regularizer._values(best)
        return torch.where(best.isinf(), math.inf, gap).sum()


class NonNegative(Box):
    """The points with ``x >= 0``."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class Reals(Box):
    """The whole space: no constraint."""

    def __init__(self) -> None:
        super().__init__(-math.inf, math.inf)

    def _project(self, x: Tensor) -> Tensor:
        return x
