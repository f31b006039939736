"""Stacks variables of one shape and one block, so that an accelerator takes their prox steps in a few kernels."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._common.inputs import uploaded
from .._stacks import assign, is_sharded, whole
from .block import Block

_BATCH_ENTRIES = 2**24  # bounds the temporaries, and is far beyond the size at which a launch matters


@dataclass
class Batch:
    """Some places in a list of variables. A batch of one is the variable itself, with no new axis."""

    block: Block
    places: list[int]

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        if len(self.places) == 1:
            return whole(tensors[self.places[0]])
        return torch.stack([tensors[i] for i in self.places])

    def write(self, tensors: Sequence[Tensor], values: Tensor) -> None:
        if len(self.places) == 1:
            assign(tensors[self.places[0]], values)
        else:
            torch._foreach_copy_([tensors[i] for i in self.places], values.unbind())

    def column(self, scalars: Sequence[Any], like: Tensor) -> Any:
        """One of ``scalars`` for each variable, in a form that broadcasts to ``like``, which ``read`` gave."""
        own = [scalars[i] for i in self.places]
        if len(own) == 1 or (not isinstance(own[0], Tensor) and len(set(own)) == 1):
            return own[0]
        values = torch.stack(own) if isinstance(own[0], Tensor) else torch.tensor(own, dtype=like.dtype, device="cpu")
        return uploaded(values, like.device).view(-1, *[1] * (like.ndim - 1))


def batches(variables: Sequence[Tensor], blocks: Sequence[Block]) -> list[Batch]:
    """On a CPU each variable is a batch by itself, since stacking would cost more than it saves."""
    alike: dict[Any, list[int]] = defaultdict(list)
    for i, (x, block) in enumerate(zip(variables, blocks)):
        if x.is_cpu or is_sharded(x) or not block.takes_batches:
            alike[i].append(i)
        else:
            alike[id(block.domain), id(block.regularizer), x.shape, x.dtype, x.device].append(i)
    found = []
    for places in alike.values():
        count = max(1, _BATCH_ENTRIES // max(variables[places[0]].numel(), 1))
        found += [Batch(blocks[places[0]], places[i : i + count]) for i in range(0, len(places), count)]
    return found
