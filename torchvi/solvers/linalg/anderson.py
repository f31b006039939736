"""Anderson extrapolation from a window of past points."""

from __future__ import annotations

import torch
from torch import Tensor

_LEAST_RIDGE = 1e-13  # added to the normalised Gram matrix, whose columns become dependent as the points converge
_LONGEST_REST = 7  # resting saves passes over memory, and a cap lets extrapolation return soon once it helps again


class Window:
    """The last ``size`` changes in a point, its field and its residual. Points are ``(n,)`` or ``(rows, n)``.

    ``rest`` counts the coming extrapolations that are to be skipped.
    """

    def __init__(self, x: Tensor, size: int, every: int) -> None:
        self.every = every
        self.count = 0
        self.rest = 0
        self._failures = 0
        self._changes = x.new_empty((3, *x.shape[:-1], size, x.shape[-1]))
        self._slots = [changes.unbind(-2) for changes in self._changes]
        # of the residuals' first changes
        self._gram = x.new_zeros((*x.shape[:-1], size, size))
        self._known = 0
        self._newest: tuple[Tensor, ...] = ()
        self._ridge = max(_LEAST_RIDGE, 16 * torch.finfo(x.dtype).eps)

    def add(self, x: Tensor, g: Tensor, residual: Tensor) -> None:
        if self._newest:
            for slots, new, old in zip(self._slots, (x, g, residual), self._newest):
                torch.sub(new, old, out=slots[self.count % len(slots)])
            self.count += 1
        self._newest = x, g, residual

    def judge(self, useful: bool) -> None:
        """Rest for longer after each extrapolation in a row that was of no use."""
        self._failures = 0 if useful else self._failures + 1
        self.rest = min(2**self._failures - 1, _LONGEST_REST)

    def extrapolate(self) -> tuple[Tensor, Tensor]:
        """The affine combination of the points whose residuals cancel best, and the same one of their fields."""
        x, g, residual = self._newest
        moves, fields, residuals = self._changes[..., : self.count, :]
        size = len(self._slots[0])
        held = residuals.shape[-2]
        if self.count - self._known == 1:
            slot = self._known % size
            self._gram[..., slot, :held] = self._gram[..., :held, slot] = (
                residuals[..., slot, None, :] @ residuals.mT
            )[..., 0, :]
        elif self.count > self._known:
            self._gram[..., :held, :held] = residuals @ residuals.mT
        gram = self._gram[..., :held, :held].clone()
        self._known = self.count
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + self._ridge).add_(diagonal == 0)
        weights = torch.linalg.solve_ex(gram, (residual.unsqueeze(-2) @ residuals.mT).mT).result.nan_to_num_(0, 0, 0).mT
        return x - (weights @ moves).squeeze(-2), g - (weights @ fields).squeeze(-2)
