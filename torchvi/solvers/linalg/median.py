"""A median along one dimension. torch's own also returns its place, which CUDA's deterministic mode refuses."""

from __future__ import annotations

from torch import Tensor


def median(values: Tensor) -> Tensor:
    """The lower median over the last dimension, which is kept, of the entries that are not NaN."""
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle)
