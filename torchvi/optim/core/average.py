"""The average of an optimizer's iterates, which ``averaged()`` puts into the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..._common.inputs import number, wide
from ..._common.replay import Buffers
from ...operators.base import visiting
from .checkpoint import InitialState
from .group import Group, State
from .parameters import Parameters, norms_in


class Average:
    """``decay`` is false for no average, true for a weighted one, and a number for a moving one.

    The averages themselves lie in the optimizer's ``state``. ``weights`` has the total weight of each group's.
    BatchNorm's statistics are averaged alongside, since the latest ones do not suit the averaged weights.
    """

    _is_new = False  # an average that an older release began goes on with the iterates

    def __init__(self, decay: bool | float) -> None:
        self.decay: bool | float
        if isinstance(decay, bool | np.bool_):
            self.decay = bool(decay)
        else:
            self.decay = number("average", decay, above=0, below=1)
        self.weights: dict[int, float] = {}
        self.in_use = False
        self._is_new = True
        self._share = 0.0  # of the points that were added in this step
        self._statistics: list[Tensor] = []
        self._norms: tuple[int, list[nn.Module]] | None = None  # with the number of modules that they were found in

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_use": False}

    @property
    def enabled(self) -> bool:
        return bool(self.decay)

    @property
    def is_weighted(self) -> bool:
        return self.decay is True

    @property
    def takes_look_ahead(self) -> bool:
        """Whether an extragradient method is to add its points y, and not its iterates."""
        return self.is_weighted and self._is_new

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
        self._share = max(self._share, share)

    def add_statistics(self, state: State, parameters: Parameters) -> None:
        """At the end of a step, let the averages of BatchNorm's statistics follow those of the weights."""
        if not self._share:
            return
        live = self._live_statistics(state, parameters)
        if not self._fits(live):
            self._statistics = [x.to(wide(x.dtype), copy=True) for x in live]
        elif live:
            live = [x.to(wide(x.dtype)) for x in live]
            self._statistics = [average.to(x) for average, x in zip(self._statistics, live)]
            torch._foreach_lerp_(self._statistics, live, self._share)
        self._share = 0.0

    @contextmanager
    def swapped_in(self, state: State, parameters: Parameters) -> Iterator[None]:
        params = [p for p, entries in state.items() if isinstance(p, Tensor) and "average" in entries]
        averages = [state[p]["average"] for p in params]
        live = self._live_statistics(state, parameters)
        buffers = Buffers([*parameters.modules, *parameters.norms])  # a forward pass in the block may change them
        was_in_use = self.in_use
        try:
            parameters.reshard()
            self.in_use = True
            if self._fits(live):
                for x, average in zip(live, self._statistics):
                    x.data.copy_(average)  # through .data, so that a graph which has saved the buffer stays valid
            with visiting(params, averages):
                try:
                    yield
                finally:
                    parameters.reshard()
        finally:
            buffers.restore()
            self.in_use = was_in_use

    def _live_statistics(self, state: State, parameters: Parameters) -> list[Tensor]:
        """The running means and variances of the networks that have weights in this optimizer."""
        known = len(parameters.modules) + len(parameters.norms)
        if self._norms is None or self._norms[0] != known:
            own = [module for module in parameters.modules if any(p in state for p in module.parameters())]
            self._norms = known, list(dict.fromkeys([*norms_in(own), *parameters.norms]))
        found = (getattr(norm, name, None) for norm in self._norms[1] for name in ("running_mean", "running_var"))
        return [x for x in found if x is not None and not is_lazy(x)]

    def _fits(self, live: list[Tensor]) -> bool:
        return [x.shape for x in live] == [x.shape for x in self._statistics]

    def initial_state(self) -> InitialState:
        return {"average": lambda p: torch.zeros_like(p, dtype=wide(p.dtype))} if self.enabled else {}

    def state_dict(self) -> dict[str, Any]:
        return {"weights": dict(self.weights), "statistics": list(self._statistics), "look_ahead": self._is_new}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.weights = dict(saved["weights"])
        self._is_new = saved.get("look_ahead", not self.weights)
        self._statistics = [x.clone() for x in saved.get("statistics", [])]
