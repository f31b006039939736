"""The second-order cone."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._common.inputs import as_constant, dimension, like
from .base import VectorSet
from .regularizers import Regularizer


class SecondOrderCone(VectorSet):
    """Vectors (t, v) along ``dim`` with ``|v| <= slope * t``, such as the contact forces that friction allows.

    Args:
        slope: a number of at least 0, or a tensor with one for each vector.
        dim: the dimension along which the vectors lie. Its first entry is t.

    Example:
        >>> vi.SecondOrderCone().project(torch.tensor([0.0, 2.0]))
        tensor([1., 1.])
    """

    _size = "slope"

    def __init__(self, slope: Any = 1.0, dim: int = -1) -> None:
        self.slope = as_constant("slope", slope, signed=False)
        self.dim = dimension("dim", dim)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """t, v and |v|."""
        height, rest = x.split([1, x.shape[self.dim] - 1], self.dim)
        scale = x.detach().abs().amax(self.dim, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)  # against overflow
        return height, rest, scale * torch.linalg.vector_norm(rest / scale, dim=self.dim, keepdim=True)

    def _project(self, x: Tensor) -> Tensor:
        height, rest, width = self._split(x)
        slope = like(self.slope, x)
        inside = (width <= slope * height) & (height >= 0)
        height = (height + slope * width).relu() / (1 + slope**2)
        surface = torch.cat([height, rest * (slope * height / torch.where(width > 0, width, 1))], self.dim)
        return torch.where(inside, x, surface)

    def _bounded(self, x: Tensor) -> bool:
        return False

    def _gap(self, x: Tensor, g: Tensor, regularizer: Regularizer | None) -> Tensor:
        height, _, width = self._split(g)
        return torch.where((height >= like(self.slope, x) * width).all(), (g * x).sum(), math.inf)
