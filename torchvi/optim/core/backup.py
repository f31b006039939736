"""Undoes steps that optimizers have finished, when a later turn of the same round fails."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._common.replay import Buffers
from ..._stacks import is_distributed, local
from .adapter import Adapter, original
from .optimizer import Optimizer
from .wrapping import Wrapping


class Backup:
    """The parameters, states and numbers of ``optimizers``, and their modules' buffers. The evaluations stay spent.

    It takes over the memory of an ``earlier`` backup, if that fits.
    """

    def __init__(self, optimizers: list[Optimizer], earlier: Backup | None) -> None:
        self._members = [member for optimizer in optimizers for member in _family(optimizer)]
        self._contents = [member._save() for member in self._members]
        self._states = [{p: _shallow(own) for p, own in original(member).state.items()} for member in self._members]
        leaves = [member for member in self._members if not isinstance(member, Wrapping)]
        self._buffers = Buffers(dict.fromkeys(module for leaf in leaves for module in leaf._parameters.modules))
        params = [p for leaf in leaves for options in leaf.param_groups for p in options["params"] if not is_lazy(p)]
        held = [x for state in self._states for own in state.values() if isinstance(own, dict) for x in own.values()]
        statistics = [x for leaf in leaves for x in leaf._average._statistics]
        self._tensors = [x for x in (*params, *held, *statistics) if isinstance(x, Tensor)]
        with torch.no_grad():
            if is_distributed():
                self._tensors = list(map(local, self._tensors))
            self._layouts = [(x.shape, x.dtype, x.device, x.layout) for x in self._tensors]
            dense = all(layout is torch.strided for *_, layout in self._layouts)
            if earlier is not None and self._tensors and dense and earlier._layouts == self._layouts:
                self._copies: list[Tensor] = earlier._copies
                torch._foreach_copy_(self._copies, self._tensors)
            else:
                self._copies = [x.clone() for x in self._tensors]

    @torch.no_grad()
    def restore(self) -> None:
        for x, copy in zip(self._tensors, self._copies):
            x.copy_(copy)
        self._buffers.restore()
        for member, contents, saved in zip(self._members, self._contents, self._states):
            state = original(member).state
            state.clear()
            state.update(saved)
            spent = member._counts
            member._load(contents)
            member._counts.evaluations = spent.evaluations
            member._counts.samples = spent.samples


def _family(optimizer: Optimizer) -> list[Optimizer]:
    if isinstance(optimizer, Adapter):
        optimizer.follow()
    inner = optimizer._inner if isinstance(optimizer, Wrapping) else []
    return [optimizer, *(member for own in inner for member in _family(own))]


def _shallow(entries: Any) -> Any:
    if not isinstance(entries, dict):
        return entries
    return {name: list(value) if isinstance(value, list) else value for name, value in entries.items()}
