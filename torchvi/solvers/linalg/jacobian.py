"""Jacobians by reverse-mode differentiation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

_AT_ONCE = 128  # products in one vectorized pass, each of which holds its own copy of the graph's temporaries


class Pullback:
    """Products v'J with the Jacobian of ``output``, of shape ``(rows, n)``, whose rows depend on separate rows of
    ``inputs``. The graph is kept.

    With ``vectorize``, many products share a pass. That is faster for entrywise functions, but copies any matrices.
    """

    def __init__(self, output: Tensor, inputs: Sequence[Tensor], vectorize: bool = False) -> None:
        self.output = output
        self._inputs = list(inputs)
        self._vectorize = vectorize

    def __call__(self, v: Tensor) -> Tensor:
        if not self.output.requires_grad:
            return self._joined([None] * len(self._inputs), v)
        # Passing v to autograd would do too, but makes torch import SymPy, which takes longer than most solves.
        with torch.enable_grad():
            product = torch.dot(self.output.reshape(-1), v.detach().reshape(-1))
        return self._joined(torch.autograd.grad(product, self._inputs, retain_graph=True, allow_unused=True), v)

    def transposed(self) -> Pullback:
        """Products J v, which are the derivative of v'J in v."""
        with torch.enable_grad():
            v = torch.zeros_like(self.output, requires_grad=True)
            found = torch.autograd.grad((self.output * v).sum(), self._inputs, create_graph=True, allow_unused=True)
            return Pullback(self._joined(found, v), [v])

    def _joined(self, grads: Sequence[Tensor | None], v: Tensor) -> Tensor:
        parts = [
            v.new_zeros((len(v), x.numel() // len(v))) if grad is None else grad.to_dense().reshape(len(v), -1).to(v)
            for grad, x in zip(grads, self._inputs)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def many(self, directions: Tensor) -> Tensor:
        """The products for ``(count, rows, n)`` directions."""

        def product(v: Tensor) -> Tensor:
            return self._joined(torch.autograd.grad(self.output, self._inputs, v, True, allow_unused=True), v)

        if self._vectorize and self.output.requires_grad:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return torch.vmap(product, chunk_size=_AT_ONCE)(directions)
            except RuntimeError:  # an operation that vmap does not know
                self._vectorize = False
        return torch.stack([self(v) for v in directions])

    def rows_of_jacobian(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The derivatives of the outputs ``start:stop``, as ``(rows, count, width)``."""
        rows, n = self.output.shape
        places = torch.arange(n, device=self.output.device)
        basis = (places[start:stop, None] == places).to(self.output.dtype)
        return self.many(basis[:, None].expand(-1, rows, n)).transpose(0, 1)


def jacobian(output: Tensor, inputs: Sequence[Tensor], vectorize: bool = False) -> Tensor:
    """The whole Jacobian, as ``(rows, n, width)``. The arguments are those of ``Pullback``."""
    return Pullback(output, inputs, vectorize).rows_of_jacobian()
