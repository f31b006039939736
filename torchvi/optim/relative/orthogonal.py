"""Evens out the singular values of ``OptimisticMuon``'s directions, by Newton-Schulz steps (Jordan et al., 2024)."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._common.inputs import wide
from ..._stacks import apply_to_wholes

_COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # Muon's: a step multiplies small values by 3.4, and keeps all below 1.21
_STEPS = 3  # they lift values down to a fortieth of the norm; Muon's five were no better on GANs, and cost more
_BLOCK_ROWS = 128  # on a wide MLP, blocks of this height trained as well as those of 256, and better than those of 64
_BATCH_ENTRIES = 2**22  # matrices of one shape share their products up to this size, which bounds the temporaries


def orthogonalise_(tensors: list[Tensor], largest_rms: float | None = None) -> None:
    """Even out each tensor's singular values in place. It keeps its norm, unless that is above ``largest_rms``.

    A tensor is seen without its axes of length 1, as a matrix with a row for each index of its first axis. If both its
    sides are long, the shorter is cut into blocks, so that the cost for each entry is bounded.
    """
    apply_to_wholes(partial(_orthogonalise_, largest_rms=largest_rms), tensors)


def _orthogonalise_(tensors: list[Tensor], largest_rms: float | None) -> None:
    alike: dict[Any, list[Tensor]] = defaultdict(list)
    for x in tensors:
        alike[x.shape, x.dtype, x.device].append(x)
    for (shape, dtype, device), members in alike.items():
        rows = next(size for size in shape if size > 1)
        count = max(1, _BATCH_ENTRIES // shape.numel())
        for start in range(0, len(members), count):
            batch = members[start : start + count]
            matrices = torch.stack(batch).reshape(len(batch), rows, -1).to(wide(dtype))
            with torch.autocast(device.type, enabled=False):
                matrices = _in_blocks(matrices, largest_rms)
            torch._foreach_copy_(batch, matrices.to(dtype).contiguous().view(-1, *shape).unbind())


def _in_blocks(matrices: Tensor, largest_rms: float | None) -> Tensor:
    count, rows, columns = matrices.shape
    if rows > columns:
        return _in_blocks(matrices.mT, largest_rms).mT
    parts = math.ceil(rows / _BLOCK_ROWS)
    height = math.ceil(rows / parts)
    if parts * height > rows:
        matrices = pad(matrices, (0, 0, 0, parts * height - rows))
    blocks = matrices.reshape(count * parts, height, columns)

    tiny = torch.finfo(blocks.dtype).tiny
    norms = torch.linalg.matrix_norm(blocks, keepdim=True)
    blocks = _newton_schulz(blocks / norms.clamp(min=tiny**0.5))
    if largest_rms is not None:
        norms = norms.clamp(max=largest_rms * math.sqrt(height * columns))
    blocks *= norms / torch.linalg.matrix_norm(blocks, keepdim=True).clamp(min=tiny)
    return blocks.view(count, -1, columns)[:, :rows]


def _newton_schulz(x: Tensor) -> Tensor:
    """``x`` is a batch of matrices with no more rows than columns, and no singular value above 1.

    A step multiplies x by a polynomial of its Gram matrix. The steps are gathered on that small matrix, so that x
    itself takes part in only two products.
    """
    gram = torch.bmm(x, x.mT)
    factor = product = _polynomial(gram)
    for _ in range(_STEPS - 1):
        gram = torch.bmm(torch.bmm(factor, gram), factor)
        factor = _polynomial(gram)
        product = torch.bmm(factor, product)
    return torch.bmm(product, x)


def _polynomial(gram: Tensor) -> Tensor:
    a, b, c = _COEFFICIENTS
    result = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
    result.diagonal(dim1=1, dim2=2).add_(a)
    return result
