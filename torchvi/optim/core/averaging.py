"""The weighted average of the iterates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..._common.inputs import wide
from ...operators.base import visiting
from .group import Group
from .members import Members


class Averaging(Members):
    """Keeps an average in the state, if the ``average`` option asks for one."""

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the weighted average of the iterates into the parameters for the length of a ``with`` block."""
        if not self._settings["average"]:
            raise RuntimeError(f"This {type(self).__name__} keeps no average. Build it with average=True, or a decay.")
        params = [p for p, state in self.state.items() if isinstance(p, Tensor) and "average" in state]
        nested = self._averaging
        try:
            self._roster.reshard()
            self._averaging = True
            with visiting(params, [self.state[p]["average"] for p in params]):
                try:
                    yield
                finally:
                    self._roster.reshard()
        finally:
            self._averaging = nested

    def _accumulate(self, group: Group, points: list[Tensor], weight: float) -> None:
        """Add ``points`` to the group's average."""
        decay, total = self._settings["average"], self._run["weights"].get(group.index, 0.0)
        if decay is True:
            share = weight / (total + weight) if total else 1.0
        else:
            share, weight = 1 - decay if total else 1.0, 1.0
        averages = group.buffers(self.state, "average", lambda p: p.detach().to(wide(p.dtype), copy=True))
        points = [x if x.dtype is a.dtype else x.to(a.dtype) for x, a in zip(points, averages)]
        torch._foreach_lerp_(group.local(averages), group.local(points), share)
        self._run["weights"][group.index] = total + weight

    def _after_step(self) -> None:
        for group in self._groups(unused=True) if self._settings["average"] else ():
            self._accumulate(group, group.params, group.lr)
