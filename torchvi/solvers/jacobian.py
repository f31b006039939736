"""Dense Jacobians by reverse-mode differentiation."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def jacobian(output: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """For ``output`` of shape ``(rows, n)``, whose rows depend on separate rows of the inputs: ``(rows, n, width)``.

    The graph is kept.
    """
    rows, n = output.shape
    if not output.requires_grad:
        return output.new_zeros((rows, n, sum(x.numel() for x in inputs) // rows))
    basis = torch.eye(n, dtype=output.dtype, device=output.device)[:, None].expand(n, rows, n)
    lines = []
    for direction in basis:
        grads = torch.autograd.grad(output, inputs, direction, retain_graph=True, materialize_grads=True)
        parts = [grad.reshape(rows, -1).to(output) for grad in grads]
        lines.append(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
    return torch.stack(lines, 1)
