"""Asks torch which of its transforms are under way, by trying what each of them allows."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether this runs inside a function of ``torch.func``, or in forward mode."""
    probe = torch.zeros((), device="cpu")
    try:
        probe.clone().requires_grad_()  # torch.func forbids this
    except RuntimeError:
        return True
    return forward_ad.unpack_dual(probe).primal is not probe  # outside forward mode, there is nothing to unpack


def is_readable(x: Tensor) -> bool:
    """Whether Python can look at the values of ``x``, which under ``vmap`` it cannot."""
    try:
        bool(x.flatten()[:1].sum() == 0)
    except RuntimeError:
        return False
    return True
