"""Calls a closure on a method's behalf."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._errors import NonFiniteError
from ...operators.call import Call
from .reductions import all_finite
from .replay import Draws, restore_buffers, save_buffers

if TYPE_CHECKING:
    from .base import Optimizer

Closure = Callable[[], Any]
Snapshot = tuple[Draws | None, list[Tensor]]


class Overflow(Exception):
    """Scaled gradients overflowed, so the step is skipped."""


class _Alias:
    """The optimizer under a new identity: a GradScaler unscales each optimizer only once between updates."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.param_groups = optimizer.param_groups


class Evaluator:
    """The evaluations of one step. Calling it leaves the field at the current parameters in ``.grad``.

    Every evaluation starts from the random state and the buffers that the first one saw, and the step ends with
    those that the first one left.
    """

    def __init__(self, optimizer: Optimizer, closure: Closure | None, scaler: Any) -> None:
        self.optimizer, self.closure = optimizer, closure
        self.scaler = scaler if scaler is not None and scaler.is_enabled() else None
        self.result: Any = None
        self.count = 0
        self.call = Call()
        self._before: Snapshot | None = None
        self._after: Snapshot | None = None
        self._finite: bool | None = None

    def __call__(self, anchor: list[Tensor] | None = None, *, keep_noise: bool = False) -> Call:
        optimizer, self._finite = self.optimizer, None
        self.call = Call(scaler=self.scaler, anchor=anchor, before_noise=optimizer._noises.meet)
        self.call.noise = {} if keep_noise else None
        if self.closure is not None:
            self._run(self.closure)
        self.count += 1
        optimizer._run["evaluations"] += 1
        self._check()
        return self.call

    def _run(self, closure: Closure) -> None:
        optimizer = self.optimizer
        if self._before is None:
            self._before = self._save()
        else:
            self._after = self._after or self._save()
            self._restore(self._before, self._after)
        if optimizer._clears_gradients:
            optimizer._clear_gradients()
        torch.clear_autocast_cache()
        with torch.enable_grad(), self.call:
            result = closure()
        if self.count == 0:
            self.result = result

    def _check(self) -> None:
        optimizer = self.optimizer
        if any(group.collect() - {torch.strided, None} for group in optimizer._all_groups()):
            raise RuntimeError(
                f"{type(optimizer).__name__} does not support sparse gradients. Build embeddings with sparse=False, "
                "or set p.grad = p.grad.to_dense() after backward()."
            )
        self.unscale()
        if self._finite is False:
            raise Overflow
        if optimizer._check_finite and not optimizer._backs_off and not all_finite(optimizer._gradients()):
            raise non_finite_field("at the current point" if self.count == 1 else "at the extrapolated point")

    def unscale(self) -> None:
        if self.scaler is None or self._finite is not None:
            return
        if id(self.optimizer) in getattr(self.scaler, "_per_optimizer_states", ()):
            raise RuntimeError(
                "scaler.unscale_(optimizer) or scaler.step(optimizer) was called, and step(scaler=...) would unscale "
                "again. Call optimizer.unscale_() inside the closure instead."
            )
        self.optimizer._aliases.append(_Alias(self.optimizer))  # kept alive, since the scaler knows it by its id
        self.scaler.unscale_(self.optimizer._aliases[-1])
        self._finite = all_finite(self.optimizer._gradients())

    def finish(self) -> None:
        if self._after is not None:
            self._restore(self._after, self._before)

    def abandon(self) -> None:
        """Rewind the buffers. Draws are not rewound: a retry should not repeat the ones that failed."""
        self.finish()
        if self._before is not None:
            restore_buffers(self.optimizer._roster.modules, self._before[1])

    @cached_property
    def _devices(self) -> set[torch.device]:
        return {p.device for group in self.optimizer.param_groups for p in group["params"] if not p.is_cpu}

    def _save(self) -> Snapshot:
        optimizer, draws = self.optimizer, None
        if optimizer._reevaluates and not optimizer._settings["resample"]:
            draws = Draws(self._devices)
        return draws, save_buffers(optimizer._roster.modules)

    def _restore(self, saved: Snapshot, other: Snapshot | None) -> None:
        if saved[0] is not None:
            saved[0].restore(other[0] if other else None)
        restore_buffers(self.optimizer._roster.modules, saved[1])


def non_finite_field(where: str = "at the current point") -> NonFiniteError:
    return NonFiniteError(
        f"The field is non-finite (NaN or infinite) {where}, so the parameters were left as they were. Start where "
        "the field is defined, keep it there with a domain, or lower lr."
    )
