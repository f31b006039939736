"""Brings the singular values of matrices near 1, by Newton-Schulz steps (Jordan et al., 2024)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..._common.inputs import wide

_COEFFICIENTS = (3.4445, -4.7750, 2.0315)  # Muon's: a step multiplies small values by 3.4, and keeps all below 1.21
_STEPS = 3  # they lift values down to a fortieth of the norm; Muon's five were no better on GANs, and cost more
_BATCH_ENTRIES = 2**22  # matrices of one shape share a product up to this size, which bounds the temporaries
_SHORTEST_HALF = 128  # below this side, a product in bfloat16 is no faster than one in float32


def orthogonalised(matrices: list[Tensor], eps: float) -> Iterator[tuple[int, Tensor]]:
    """Each matrix's place in the list, and the result. A matrix whose entries are well below ``eps`` stays small."""
    families: dict[Any, list[int]] = defaultdict(list)
    for i, matrix in enumerate(matrices):
        families[min(matrix.shape), max(matrix.shape), matrix.dtype, matrix.device].append(i)
    for (short, long, dtype, device), members in families.items():
        count = max(1, _BATCH_ENTRIES // (short * long))
        half = dtype != torch.float64 and short >= _SHORTEST_HALF and _is_fast_in_bfloat16(device)
        for batch in (members[start : start + count] for start in range(0, len(members), count)):
            x = torch.stack([matrices[i] if len(matrices[i]) == short else matrices[i].T for i in batch]).to(
                wide(dtype)
            )
            x /= torch.linalg.matrix_norm(x, keepdim=True).add_(max(eps * (short * long) ** 0.5, 1e-30))
            with torch.autocast(device.type, enabled=False):
                x = _newton_schulz(x.bfloat16() if half else x)
            yield from ((i, result if len(matrices[i]) == short else result.T) for i, result in zip(batch, x))


def _newton_schulz(x: Tensor) -> Tensor:
    """``x`` is a batch of matrices with no more rows than columns, and no singular value above 1."""
    a, b, c = _COEFFICIENTS
    for _ in range(_STEPS):
        gram = torch.bmm(x, x.mT)
        polynomial = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
        polynomial.diagonal(dim1=1, dim2=2).add_(a)
        x = torch.bmm(polynomial, x)
    return x


@cache
def _is_fast_in_bfloat16(device: torch.device) -> bool:
    """A processor with no instructions for bfloat16 emulates it, many times slower than float32."""
    if device.type == "cpu":
        features: Any = getattr(torch.cpu, "get_capabilities", dict)()  # an older torch does not say
        return bool(features.get("avx512_bf16") or features.get("amx_bf16"))
    return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
