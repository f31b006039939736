"""Dense Jacobians by reverse-mode differentiation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor


def jacobian(output: Tensor, inputs: Sequence[Tensor], vectorize: bool = False) -> Tensor:
    """For ``output`` of shape ``(rows, n)``, whose rows depend on separate rows of the inputs: ``(rows, n, width)``.

    The graph is kept. ``vectorize`` is faster for entrywise functions, but far slower across a matrix product.
    """
    rows, n = output.shape
    if not output.requires_grad:
        return output.new_zeros((rows, n, sum(x.numel() for x in inputs) // rows))
    basis = torch.eye(n, dtype=output.dtype, device=output.device)[:, None].expand(n, rows, n)
    if vectorize:
        with suppress(RuntimeError):
            batched = torch.autograd.grad(output, inputs, basis, retain_graph=True, is_grads_batched=True)
            return torch.cat([grad.reshape(n, rows, -1).to(output) for grad in batched], 2).transpose(0, 1)
    lines = []
    for direction in basis:
        grads = torch.autograd.grad(output, inputs, direction, retain_graph=True, materialize_grads=True)
        parts = [grad.reshape(rows, -1).to(output) for grad in grads]
        lines.append(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
    return torch.stack(lines, 1)
