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
        self._rows[:, :, self.count % self._rows.shape[2]] = torch.stack([x, g, residual])
        self.count += 1

    def extrapolate(self) -> tuple[Tensor, Tensor]:
        """The affine combination of the points whose residuals cancel best, and the same one of their fields."""
        newest = self._rows[:, :, (self.count - 1) % self._rows.shape[2], None]
        differences = self._rows[:, :, : self.count] - newest
        lengths = torch.linalg.vector_norm(differences[2], dim=-1, keepdim=True)
        lengths = torch.where(lengths > 0, lengths, 1)
        directions = differences[2] / lengths
        gram = directions @ directions.mT
        gram.diagonal(dim1=1, dim2=2).add_(max(1e-13, 16 * torch.finfo(gram.dtype).eps))
        factor = torch.linalg.cholesky_ex(gram).L
        weights = (torch.cholesky_solve(directions @ newest[2].mT, factor) / lengths).nan_to_num(0, 0, 0)
        x, g = (newest[:2] - weights.mT @ differences[:2]).squeeze(2)
        return x, g
