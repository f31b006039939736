"""Random directions that leave the user's generators alone."""

from __future__ import annotations

import torch
from torch import Tensor


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """A standard normal tensor shaped like ``like``, the same at every call with one ``seed``."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, generator=generator, dtype=torch.float32, device="cpu").to(like)
