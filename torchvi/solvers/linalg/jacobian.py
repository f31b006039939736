"""Jacobians by reverse-mode differentiation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

_AT_ONCE = 32  # products in one vectorized pass, each of which holds its own copy of the graph's temporaries


class Pullback:
    """Products v'J with the Jacobian of ``output``, of shape ``(rows, n)``, whose rows depend on separate rows of
    ``inputs``. The graph is kept.

    With ``vectorize``, many products share a pass. That is faster for one row, but copies a batch of matrices.
    """

    def __init__(self, output: Tensor, inputs: Sequence[Tensor], vectorize: bool | None = None) -> None:
        self.output, self._inputs = output, list(inputs)
        self._vectorize = len(output) == 1 if vectorize is None else vectorize

    def __call__(self, v: Tensor) -> Tensor:
        output, rows = self.output, len(self.output)
        grads: Sequence[Tensor | None] = [None] * len(self._inputs)
        if output.requires_grad:
            grads = torch.autograd.grad(output, self._inputs, v, retain_graph=True, allow_unused=True)
        parts = [
            v.new_zeros((rows, x.numel() // rows)) if grad is None else grad.to_dense().reshape(rows, -1).to(output)
            for grad, x in zip(grads, self._inputs)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def many(self, directions: Tensor) -> Tensor:
        """The products for ``(count, rows, n)`` directions."""
        if self._vectorize and len(directions) > 4:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return torch.vmap(self.__call__, chunk_size=_AT_ONCE)(directions)
            except RuntimeError:  # an operation that vmap does not know
                self._vectorize = False
        return torch.stack([self(v) for v in directions])

    def rows_of_jacobian(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The derivatives of the outputs ``start:stop``, as ``(rows, count, width)``."""
        rows, n = self.output.shape
        places = torch.arange(n, device=self.output.device)
        basis = (places[start:stop, None] == places).to(self.output.dtype)
        return self.many(basis[:, None].expand(-1, rows, n)).transpose(0, 1)


def jacobian(output: Tensor, inputs: Sequence[Tensor], vectorize: bool | None = None) -> Tensor:
    """The whole Jacobian, as ``(rows, n, width)``. The arguments are those of ``Pullback``."""
    return Pullback(output, inputs, vectorize).rows_of_jacobian()
