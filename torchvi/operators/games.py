"""Operators whose fields are gradients of the players' losses."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._inputs import function
from .base import Operator
from .functions import warn_of_order
from .gradients import Loss, check_loss, gradients


class Saddle(Operator):
    """min over ``x``, max over ``y`` of the scalar ``fn(x, y, *batch)``: one forward and one backward pass.

    Each of ``x`` and ``y`` is a tensor, a module or a ``Player``.
    """

    def __init__(self, fn: Callable[..., Tensor], x: Any, y: Any) -> None:
        super().__init__({"x": x, "y": y})
        self.fn = function("fn", fn)

    def forward(self, *batch: Any) -> tuple[Tensor, ...]:
        x, y = slots = self._slots()

        def loss() -> list[Loss]:
            variables, value = x.variables + y.variables, self.fn(x.value, y.value, *batch)
            return [Loss("fn's loss", check_loss("fn's loss", value, variables), variables)]

        (value,), field = gradients(loss, slots)
        self._losses = {"saddle": value}
        with torch.enable_grad():
            return (*field[: len(x.variables)], *(-g for g in field[len(x.variables) :]))


class Game(Operator):
    """A Nash game: ``fn(*players, *batch)`` returns one loss a player, and each player descends its own.

    ``players`` is a list, or a dict by name, of tensors, modules and ``Player``s. The losses come as a sequence or a
    vector in player order, or as a dict by name. No loss reaches another player's gradient, so ``fn`` needs no
    ``detach``. It costs one forward pass, and one backward pass a player. With compiled, sharded or checkpointed
    networks, ``fn`` is called once for each player, on the same random draws.
    """

    def __init__(self, fn: Callable[..., Any], players: Sequence[Any] | Mapping[str, Any]) -> None:
        super().__init__(players)
        if not self._names:
            raise ValueError("players is empty. Pass at least one player.")
        self.fn = function("fn", fn)
        warn_of_order("fn", fn, self._names)

    def forward(self, *batch: Any) -> tuple[Tensor, ...]:
        slots = self._slots()

        def losses() -> list[Loss]:
            values = self._in_order(self.fn(*(slot.value for slot in slots), *batch))
            named = ((f"The loss of {slot.name}", value, slot.variables) for slot, value in zip(slots, values))
            return [Loss(name, check_loss(name, value, own), own) for name, value, own in named]

        values, field = gradients(losses, slots, self._networks() if len(slots) > 1 else None)
        self._losses = {slot.name: value for slot, value in zip(slots, values)}
        return tuple(field)

    def _in_order(self, losses: Any) -> list[Any]:
        if isinstance(losses, Mapping):
            named = {str(name): loss for name, loss in losses.items()}
            if set(named) != set(self._names):
                raise ValueError(f"fn returned losses for {list(named)}. Return one for each of {self._names}.")
            return [named[name] for name in self._names]
        single = not hasattr(losses, "__iter__") or (isinstance(losses, Tensor) and losses.ndim == 0)
        listed = [losses] if single else list(losses)
        if len(listed) != len(self._names):
            raise ValueError(
                f"fn returned {len(listed)} loss(es) for {len(self._names)} players. Return one loss for each player."
            )
        return listed
