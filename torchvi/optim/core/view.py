"""One of torchvi's optimizers as a monitor or a solver sees it."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ...domains.block import Block
from .base import Optimizer
from .evaluator import Observer


class OptimizerView:
    """The one way in for the other parts, which keeps the optimizers' own members out of the public interface."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._observers, self._roster, self._optimizer = optimizer._observers, optimizer._roster, optimizer
        self.keeps_average = bool(optimizer._settings["average"])

    def observe(self, observer: Observer) -> RemovableHandle:
        """Have ``observer`` called after the first evaluation of each step."""
        handle = RemovableHandle(self._observers)
        self._observers[handle.id] = observer
        return handle

    def modules(self) -> list[nn.Module]:
        return self._roster.modules

    def members(self) -> Iterator[tuple[Tensor, str, float, Block | None]]:
        """Each parameter with its player's name, the sign that turns its gradient into the field, and its domain."""
        for group in self._roster.groups(self._optimizer.param_groups):
            for p, block in zip(group.params, group.blocks):
                yield p, self._roster.name(group.index, group.options, p), group.sign, block
