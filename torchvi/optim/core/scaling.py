"""Unscaling under a ``GradScaler``, which by itself allows that only once for each optimizer and update."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.amp.grad_scaler import OptState

from ..._frameworks import live_scalers
from ...operators._autograd.scaling import is_scaled, mark, scale_of
from .reductions import all_finite


class Unscaler:
    """Unscales the gradients of each evaluation, and reports overflows to the scaler for its next ``update()``.

    A ``strict`` one belongs to ``step(scaler=...)``. The others were found behind a framework or ``scaler.step``, and
    accept gradients that the user has unscaled already.
    """

    def __init__(self, scaler: Any, optimizer: Any, strict: bool) -> None:
        self.scaler, self._optimizer, self._strict = scaler, optimizer, strict

    def _is_done(self) -> bool:
        record = self.scaler._per_optimizer_states.get(id(self._optimizer))
        return record is not None and record["stage"] is not OptState.READY

    def forget(self) -> None:
        """Let the scaler unscale this optimizer again, and drop what it found in gradients that are gone."""
        if (record := self.scaler._per_optimizer_states.get(id(self._optimizer))) is not None:
            record.update(stage=OptState.READY, found_inf_per_device={})

    def unscale(self, grads: list[Tensor]) -> bool:
        """Unscale ``grads``, which are all the optimizer's, in place. Return whether they are finite."""
        if self._strict and self._is_done():
            raise RuntimeError(
                "scaler.unscale_(optimizer) or scaler.step(optimizer) was called, and step(scaler=...) would unscale "
                "again. Call optimizer.unscale_() inside the closure instead."
            )
        like = grads[0] if grads else self._optimizer.param_groups[0]["params"][0]
        scale = scale_of(self.scaler, like)  # a scaler that has scaled nothing yet cannot unscale or update
        if not self._is_done() and is_scaled(grads) is not False:
            self.scaler.unscale_(self._optimizer)
        for grad in grads[:1] if is_scaled(grads) else ():
            mark(grad, False)
        self.forget()
        finite = all_finite(grads)  # over all shards, so that every process skips alike
        record = self.scaler._per_optimizer_states["torchvi", id(self._optimizer)]
        found = record["found_inf_per_device"].setdefault(scale.device, torch.zeros_like(scale))
        found += not finite
        return finite


def has_unscaled(optimizer: Any) -> Any:
    """The scaler on which the user has called ``unscale_(optimizer)`` since its last update, if there is one."""
    for scaler in live_scalers():
        record = getattr(scaler, "_per_optimizer_states", {}).get(id(optimizer))
        if record is not None and record["stage"] is OptState.UNSCALED:
            return scaler
    return None
