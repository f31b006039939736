"""Random directions that leave the user's generators alone."""

from __future__ import annotations

import torch
from torch import Tensor


def probe(like: Tensor) -> Tensor:
    """A standard normal tensor shaped like ``like``, the same at every call."""
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu").to(
        like
    )
