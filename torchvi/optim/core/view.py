"""One of torchvi's optimizers as a monitor or a solver sees it."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ...domains.block import Block
from .evaluator import Observer
from .optimizer import Optimizer


class OptimizerView:
    """The one way in for the other parts, which keeps the optimizers' own members out of the public interface."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self.keeps_average = optimizer._average.enabled

    def observe(self, observer: Observer) -> RemovableHandle:
        """Have ``observer`` called after the first evaluation of each step."""
        handle = RemovableHandle(self._optimizer._observers)
        self._optimizer._observers[handle.id] = observer
        return handle

    def modules(self) -> list[nn.Module]:
        return self._optimizer._parameters.modules

    def members(self) -> Iterator[tuple[Tensor, str, float, Block]]:
        """Each parameter with its player's name, the sign that turns its gradient into the field, and its domain."""
        for group in self._optimizer._all_groups():
            for p, player, block in zip(group.params, group.players(), group.blocks):
                yield p, player, group.sign, block
