"""Solvers and criteria work at the full precision of their dtype, whatever the training script around them has set."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast and TF32 off, and put both back afterwards. It also serves as a decorator.

    Autocast that the user's own function turns on is that function's business, and still works.
    """
    with ExitStack() as stack:
        for device in (*_AUTOCAST_DEVICES, torch._C._get_privateuse1_backend_name()):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        for owner, name, value in _settings():
            before = getattr(owner, name)
            if before not in (value, "none"):
                stack.callback(setattr, owner, name, before)
                setattr(owner, name, value)
        yield


def _settings() -> list[tuple[Any, str, Any]]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):  # before torch 2.9
        return [(backends.cuda.matmul, "allow_tf32", False), (backends.cudnn, "allow_tf32", False)]
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    owners = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    return [(owner, "fp32_precision", "ieee") for owner in owners]
