"""Sums over all parameters: in at least float32, in bounded memory, and alike on every process."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ..._common.inputs import wide
from ..._stacks import local, process_groups, whole
from ...domains.block import Block
from .group import Group

_CHUNK = 1 << 16  # entries at a time: the temporaries then stay in a CPU's cache
_EUCLIDEAN = Block()


def total(fn: Callable[..., Tensor], *lists: list[Tensor]) -> Tensor:
    """The sum of ``fn`` over flat chunks of the aligned, non-empty ``lists``, and over their shards."""
    families: dict[Any, list[tuple[Tensor, ...]]] = defaultdict(list)
    for tensors in zip(*lists):
        groups = process_groups(tensors[0])
        families[tensors[0].device, tensors[0].dtype, groups].append(tuple(map(local, tensors)) if groups else tensors)
    sums = []
    for (_, dtype, groups), members in families.items():
        parts = [fn(*(_join(column).to(wide(dtype)) for column in zip(*chunk))) for chunk in _chunks(members)]
        sums.append(parts[0] if len(parts) == 1 else torch.stack(parts).sum(0))
        for group in groups:
            torch.distributed.all_reduce(sums[-1], group=group)
    return add_up(sums)


def each(fn: Callable[..., Tensor], *lists: list[Tensor]) -> list[Tensor]:
    """For each tensor, the sums over its entries of ``fn``, which maps flat vectors to ``(sums, entries)`` terms."""
    first = lists[0][0]
    small = [
        i
        for i, x in enumerate(lists[0])
        if x.numel() <= _CHUNK // 16 and (x.dtype, x.device) == (first.dtype, first.device) and not process_groups(x)
    ]
    found = {}
    if small:  # they share one call of fn
        terms = fn(*(_join(tuple(tensors[i] for i in small)).to(wide(first.dtype)) for tensors in lists))
        found = {i: part.sum(1) for i, part in zip(small, terms.split([lists[0][i].numel() for i in small], 1))}
    return [
        found[i] if i in found else total(lambda *parts: fn(*parts).sum(1), *([x] for x in tensors))
        for i, tensors in enumerate(zip(*lists))
    ]


def add_up(terms: list[Tensor]) -> Tensor:
    """The sum of tensors that may be on different devices."""
    return sum((term.to(terms[0].device) for term in terms[1:]), terms[0])


def read(vectors: list[Tensor]) -> list[list[float]]:
    """Bring small vectors to the host, with one device synchronisation for all."""
    values = iter(torch.cat([vector.to(vectors[0].device) for vector in vectors]).tolist() if vectors else ())
    return [[next(values) for _ in range(len(vector))] for vector in vectors]


def all_finite(tensors: list[Tensor]) -> bool:
    return not tensors or bool(total(lambda x: (x * 0).sum(), tensors).isfinite())


def _join(tensors: tuple[Tensor, ...]) -> Tensor:
    return local(tensors[0]).reshape(-1) if len(tensors) == 1 else torch.cat([local(t).reshape(-1) for t in tensors])


def _chunks(members: list[tuple[Tensor, ...]]) -> Iterator[list[tuple[Tensor, ...]]]:
    chunk: list[tuple[Tensor, ...]] = []
    size = 0
    for tensors in members:
        if (n := tensors[0].numel()) > _CHUNK:
            if tensors[0].is_contiguous():
                tensors = tuple(tensor.reshape(-1) for tensor in tensors)
            rows = max(1, _CHUNK * len(tensors[0]) // n)
            yield from ([parts] for parts in zip(*(tensor.split(rows) for tensor in tensors)))
            continue
        if size + n > _CHUNK:
            yield chunk
            chunk, size = [], 0
        chunk.append(tensors)
        size += n
    if chunk:
        yield chunk


def geometric_total(group: Group, lists: list[list[Tensor]], fn: Callable[..., Tensor]) -> Tensor:
    """The sum of ``fn`` over the group: in chunks where the geometry is Euclidean, and tensor by tensor elsewhere."""
    euclidean = [not block.entropic for block in group.blocks]
    parts = [total(partial(fn, _EUCLIDEAN), *(list(compress(t, euclidean)) for t in lists))] if any(euclidean) else []
    for block, *tensors in zip(group.blocks, *lists):
        if block.entropic:
            parts.append(fn(block, *(whole(t).to(wide(t.dtype)) for t in tensors)))
    return add_up(parts)
