"""Anderson extrapolation from a window of past points."""

from __future__ import annotations

import torch
from torch import Tensor


class Window:
    """The last ``size`` of every ``every``-th point, each with its field and residual, for a batch of problems."""

    def __init__(self, x: Tensor, size: int, every: int) -> None:
        self.every, self.count = every, 0
        self._rows = x.new_zeros((3, len(x), size, x.shape[1]))

    def add(self, x: Tensor, g: Tensor, residual: Tensor) -> None:
        for rows, values in zip(self._rows, (x, g, residual)):
            rows[:, self.count % rows.shape[1]] = values
        self.count += 1

    def extrapolate(self) -> tuple[Tensor, Tensor]:
        """The affine combination of the points whose residuals cancel best, and the same one of their fields."""
        newest = self._rows[:, :, (self.count - 1) % self._rows.shape[2], None]
        differences = self._rows[2, :, : self.count] - newest[2]
        gram = differences @ differences.mT
        lengths = gram.diagonal(dim1=1, dim2=2).sqrt()[..., None]
        lengths = torch.where(lengths > 0, lengths, 1)
        gram /= lengths * lengths.mT
        gram.diagonal(dim1=1, dim2=2).add_(max(1e-13, 16 * torch.finfo(gram.dtype).eps))
        weights = torch.linalg.solve_ex(gram, (newest[2] @ differences.mT).mT / lengths).result / lengths
        x, g = (newest[:2] - weights.nan_to_num(0, 0, 0).mT @ (self._rows[:2, :, : self.count] - newest[:2])).squeeze(2)
        return x, g
