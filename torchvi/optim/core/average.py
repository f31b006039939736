"""The average of an optimizer's iterates, which ``averaged()`` puts into the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.inputs import number, wide
from ...operators.base import visiting
from .checkpoint import InitialState
from .group import Group, State
from .parameters import Parameters


class Average:
    """``decay`` is false for no average, true for a weighted one, and a number for a moving one.

    The averages themselves lie in the optimizer's ``state``. ``weights`` has the total weight of each group's.
    """

    def __init__(self, decay: bool | float) -> None:
        self.decay: bool | float
        if isinstance(decay, bool | np.bool_):
            self.decay = bool(decay)
        else:
            self.decay = number("average", decay, above=0, below=1)
        self.weights: dict[int, float] = {}
        self.in_use = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_use": False}

    @property
    def enabled(self) -> bool:
        return bool(self.decay)

    @property
    def is_weighted(self) -> bool:
        return self.decay is True

    def add(self, state: State, group: Group, points: list[Tensor], weight: float) -> None:
        """Add ``points`` to the group's average. A moving average takes no notice of ``weight``."""
        total = self.weights.get(group.index, 0.0)
        if not self.is_weighted:
            weight = 1.0
        if not total:
            share = 1.0
        elif self.is_weighted:
            share = weight / (total + weight)
        else:
            share = 1 - self.decay
        averages = group.buffers(state, "average", lambda p: p.detach().to(wide(p.dtype), copy=True))
        points = [x if x.dtype is average.dtype else x.to(average.dtype) for x, average in zip(points, averages)]
        torch._foreach_lerp_(group.local(averages), group.local(points), share)
        self.weights[group.index] = total + weight

    @contextmanager
    def swapped_in(self, state: State, parameters: Parameters) -> Iterator[None]:
        params = [p for p, entries in state.items() if isinstance(p, Tensor) and "average" in entries]
        was_in_use = self.in_use
        try:
            parameters.reshard()
            self.in_use = True
            with visiting(params, [state[p]["average"] for p in params]):
                try:
                    yield
                finally:
                    parameters.reshard()
        finally:
            self.in_use = was_in_use

    def initial_state(self) -> InitialState:
        return {"average": lambda p: torch.zeros_like(p, dtype=wide(p.dtype))} if self.enabled else {}

    def state_dict(self) -> dict[str, Any]:
        return {"weights": dict(self.weights)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.weights = dict(saved["weights"])
