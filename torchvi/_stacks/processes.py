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


def known_mean(values: Tensor, group: Any) -> Tensor:
    """For each entry, the mean over the processes on which it is finite, or NaN if there are none."""
    known = values.isfinite()
    sums = torch.stack([torch.where(known, values, 0), known.to(values.dtype)])
    torch.distributed.all_reduce(sums, group=group)
    return sums[0] / sums[1]


def gather_rows(rows: Tensor, index: Tensor, group: Any) -> tuple[Tensor, Tensor]:
    """All processes' ``rows`` and their ``index``. Their numbers may differ, so this waits for the device."""
    lengths = index.new_zeros(torch.distributed.get_world_size(group))
    lengths[torch.distributed.get_rank(group)] = len(index)
    torch.distributed.all_reduce(lengths, group=group)
    counts, gathered = lengths.tolist(), []
    for own in (rows, index):
        padded = torch.cat([own, own.new_zeros((max(counts) - len(own), *own.shape[1:]))])
        torch.distributed.all_gather(parts := [torch.empty_like(padded) for _ in counts], padded, group=group)
        gathered.append(torch.cat([part[:count] for part, count in zip(parts, counts)]))
    return gathered[0], gathered[1]
