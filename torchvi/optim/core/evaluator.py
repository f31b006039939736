"""Calls a closure on a method's behalf, so that all the evaluations of one step see the same draws and buffers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._common.errors import non_finite_field
from ..._common.replay import Moment
from ..._stacks import Unscaler
from ...operators._autograd.call import Call, is_unscaled
from .parameters import Parameters, ParamGroups, first_gradient, gradients
from .reductions import non_finite, read

Closure = Callable[[], Any]
Observer = Callable[[Any, Any], None]
"""Called with the losses or the closure's result, and any operator, while ``.grad`` holds the step's first field."""

_USED_AT = "_torchvi_used_at"  # the attribute that holds a gradient's version when a step was done with it


class Overflow(Exception):
    """Scaled gradients overflowed, so the step is skipped."""


@dataclass
class Policy:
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
        self,
        parameters: Parameters,
        param_groups: ParamGroups,
        policy: Policy,
        closure: Closure | None,
        unscaler: Unscaler | None,
    ) -> None:
        self._parameters = parameters
        self._param_groups = param_groups
        self._policy = policy
        self._closure = closure
        self._unscaler = unscaler
        self.result: Any = None  # of the first call of the closure
        self.count = 0
        self.call = Call()
        self._before: Moment | None = None  # the first evaluation
        self._after: Moment | None = None
        self._unscaled = False  # whether the latest gradients have been
        self.overflow: Tensor | None = None  # whether scaled gradients overflowed, until the host has looked

    def __call__(self, anchor: list[Tensor] | None = None, *, keep_noise: bool = False, defer: bool = False) -> Call:
        """With ``defer``, an accelerator is not waited for to learn of an overflow. The method finds the flag in
        ``overflow``, has to do nothing that cannot be undone, and ends with another evaluation or with ``read``.
        """
        self._unscaled = False
        scaler = None if self._unscaler is None else self._unscaler.scaler
        self.call = Call(scaler=scaler, anchor=anchor, before_noise=self._policy.before_noise, stepping=True)
        if keep_noise:
            self.call.noise = {}
        if self._closure is not None:
            self._run(self._closure)
        self.count += 1
        self._check(defer)
        if self.count == 1:
            for observer in self._policy.observers:
                observer(self.result if self.call.losses is None else self.call.losses, self.call.operator)
        return self.call

    def unscale(self) -> None:
        if self._unscaler is None or self._unscaled:
            return
        self._unscaled = True
        self._unscaler.unscale(scaled=not is_unscaled(first_gradient(self._param_groups)))
        grads = gradients(self._param_groups)
        # This looks at all shards, so that all processes skip alike.
        overflow = non_finite(grads) if grads else torch.zeros((), dtype=torch.bool, device="cpu")
        self._unscaler.report(overflow)
        self.overflow = overflow if self.overflow is None else self.overflow | overflow

    def read(self, tensors: list[Tensor]) -> list[list[float]]:
        """Bring small tensors to the host. The same wait serves to raise ``Overflow``, if there has been one."""
        if self.overflow is None:
            return read(tensors)
        *values, (overflowed,) = read([*tensors, self.overflow])
        self.overflow = None
        if overflowed:
            raise Overflow
        return values

    def finish(self) -> None:
        if self._after is not None:
            self._after.restore(self._before)
        first = first_gradient(self._param_groups)
        if first is not None and not first.is_inference():
            vars(first)[_USED_AT] = first._version

    def abandon(self) -> None:
        """Rewind the buffers. Draws are not rewound: a retry should not repeat the ones that failed."""
        if self._after is not None:
            self._after.restore(self._before)
        if self._before is not None:
            self._before.buffers.restore()

    def _run(self, closure: Closure) -> None:
        earlier = []
        if self._before is None:
            self._before = self._now()
            if self._policy.clears_gradients:
                earlier = self._users_gradients()
        else:
            self._after = self._after or self._now()
            self._before.restore(self._after)
        if self._policy.clears_gradients:
            self._parameters.clear_gradients(self._param_groups)
            if self._unscaler is not None:
                self._unscaler.forget()
        self._parameters.reshard()
        torch.clear_autocast_cache()
        with torch.enable_grad(), self.call:
            result = closure()
        if self.count == 0:
            self.result = result
        if earlier and not gradients(self._param_groups):
            for p, grad in earlier:
                p.grad = grad
            raise RuntimeError(
                f"closure left no gradients, and {self._policy.method} cannot use those from before the step: it needs "
                "the field at a second point too. Move the forward pass and backward() into the closure."
            )

    def _users_gradients(self) -> list[tuple[Tensor, Tensor]]:
        """The gradients, unless they are merely those that the last step left behind."""
        first = first_gradient(self._param_groups)
        if first is None or (hasattr(first, _USED_AT) and getattr(first, _USED_AT) == first._version):
            return []
        return [(p, p.grad) for options in self._param_groups for p in options["params"] if p.grad is not None]

    def _check(self, defer: bool) -> None:
        for group in self._parameters.groups(self._param_groups):
            if group.collect() - {torch.strided, None}:
                raise RuntimeError(
                    f"{self._policy.method} does not support sparse gradients. Build embeddings with sparse=False, "
                    "or set p.grad = p.grad.to_dense() after backward()."
                )
        self.unscale()
        if self.overflow is not None and (self.overflow.is_cpu or not defer):
            self.read([])
        if self._policy.checks_finite and self._unscaler is None:  # under a scaler, it has counted as an overflow
            grads = gradients(self._param_groups)
            if grads and non_finite(grads):
                raise non_finite_field("at the current point" if self.count == 1 else "at the extrapolated point")

    def _now(self) -> Moment:
        return Moment(self._parameters.modules, self._parameters.devices if self._policy.replays_draws else None)
