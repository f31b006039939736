"""Random directions that leave the user's generators alone."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._common.inputs import uploaded


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """A standard normal tensor shaped like ``like``, the same at every call with one ``seed``."""
    values = np.random.default_rng(seed).standard_normal(tuple(like.shape), np.float32)  # vmap forbids torch's own
    return uploaded(torch.from_numpy(values), like.device, like.dtype)
