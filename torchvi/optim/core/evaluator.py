"""Calls a closure on a method's behalf."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._common.errors import non_finite_field
from ..._common.replay import Moment
from ..._stacks import Unscaler
from ...operators._autograd.call import Call
from ...operators._autograd.registry import is_unscaled
from .reductions import all_finite
from .roster import Roster

Closure = Callable[[], Any]
Observer = Callable[[Any, Any], None]
"""Called with the losses or the closure's result, and any operator, while ``.grad`` holds the step's first field."""


class Overflow(Exception):
    """Scaled gradients overflowed, so the step is skipped."""


@dataclass
class Terms:
    """What a method asks of the evaluations of one step."""

    method: str
    clears_gradients: bool  # before each call of the closure
    replays_draws: bool
    checks_finite: bool
    before_noise: Callable[[Any], None]
    observers: list[Observer]


class Evaluator:
    """The evaluations of one step. Calling it leaves the field at the current parameters in ``.grad``.

    Every evaluation starts from the random state and the buffers that the first one saw, and the step ends with
    those that the first one left.
    """

    def __init__(
        self, roster: Roster, groups: list[Any], terms: Terms, closure: Closure | None, unscaler: Unscaler | None
    ) -> None:
        self._roster, self._groups, self._terms = roster, groups, terms
        self._closure, self._unscaler = closure, unscaler
        self.result: Any = None
        self.count = 0
        self.call = Call()
        self._before: Moment | None = None
        self._after: Moment | None = None
        self._finite: bool | None = None

    def __call__(self, anchor: list[Tensor] | None = None, *, keep_noise: bool = False) -> Call:
        self._finite, scaler = None, self._unscaler and self._unscaler.scaler
        self.call = Call(scaler=scaler, anchor=anchor, before_noise=self._terms.before_noise, stepping=True)
        self.call.noise = {} if keep_noise else None
        if self._closure is not None:
            self._run(self._closure)
        self.count += 1
        self._check()
        for observer in self._terms.observers if self.count == 1 else ():
            observer(self.result if self.call.losses is None else self.call.losses, self.call.operator)
        return self.call

    def _run(self, closure: Closure) -> None:
        earlier = []
        if self._before is None:
            self._before = self._now()
            earlier = self._users_gradients() if self._terms.clears_gradients else []
        else:
            self._after = self._after or self._now()
            self._before.restore(self._after)
        if self._terms.clears_gradients:
            self._roster.clear_gradients(self._groups)
            if self._unscaler is not None:
                self._unscaler.forget()
        self._roster.reshard()
        torch.clear_autocast_cache()
        with torch.enable_grad(), self.call:
            result = closure()
        if self.count == 0:
            self.result = result
        if earlier and not self._gradients():
            for p, grad in earlier:
                p.grad = grad
            raise RuntimeError(
                f"closure left no gradients, and {self._terms.method} cannot use those from before the step: it needs "
                "the field at a second point too. Move the forward pass and backward() into the closure."
            )

    def _users_gradients(self) -> list[tuple[Tensor, Tensor]]:
        """The gradients, unless they are merely those that the last step left behind."""
        first = self._roster.first_gradient(self._groups)
        left, version = self._roster.left_behind
        if first is None or (left is not None and left() is first and version == first._version):
            return []
        return [(p, p.grad) for group in self._groups for p in group["params"] if p.grad is not None]

    def _gradients(self) -> list[Tensor]:
        return self._roster.gradients(self._groups)

    def _check(self) -> None:
        if any(group.collect() - {torch.strided, None} for group in self._roster.groups(self._groups)):
            raise RuntimeError(
                f"{self._terms.method} does not support sparse gradients. Build embeddings with sparse=False, "
                "or set p.grad = p.grad.to_dense() after backward()."
            )
        self.unscale()
        if self._finite is False:
            raise Overflow
        if self._terms.checks_finite and not all_finite(self._gradients()):
            raise non_finite_field("at the current point" if self.count == 1 else "at the extrapolated point")

    def unscale(self) -> None:
        if self._unscaler is not None and self._finite is None:
            self._unscaler.unscale(scaled=not is_unscaled(self._roster.first_gradient(self._groups)))
            self._finite = all_finite(self._gradients())  # over all shards, so that every process skips alike
            self._unscaler.report(overflow=not self._finite)

    def finish(self) -> None:
        if self._after is not None:
            self._after.restore(self._before)
        if (first := self._roster.first_gradient(self._groups)) is not None and not first.is_inference():
            self._roster.left_behind = (weakref.ref(first), first._version)

    def abandon(self) -> None:
        """Rewind the buffers. Draws are not rewound: a retry should not repeat the ones that failed."""
        if self._after is not None:
            self._after.restore(self._before)
        if self._before is not None:
            self._before.buffers.restore()

    def _now(self) -> Moment:
        return Moment(self._roster.modules, self._roster.devices if self._terms.replays_draws else None)
