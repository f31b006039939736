"""``torch.distributed``. In a lone process all of this does the obvious thing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def is_rank_zero() -> bool:
    """Whether this is the process that reports, as a lone process is."""
    return not is_distributed() or torch.distributed.get_rank() == 0


def average(tensors: list[Tensor], groups: Sequence[Any]) -> None:
    """Average over ``groups`` in place, with one exchange for each dtype and device, since many small ones are slow."""
    for kind in dict.fromkeys((tensor.dtype, tensor.device) for tensor in tensors) if groups else ():
        members = [tensor.detach() for tensor in tensors if (tensor.dtype, tensor.device) == kind]
        joined = torch.cat([member.reshape(-1) for member in members])
        for group in groups:
            torch.distributed.all_reduce(joined.div_(group.size()), group=group)
        for member, part in zip(members, joined.split([member.numel() for member in members])):
            member.copy_(part.view(member.shape))
