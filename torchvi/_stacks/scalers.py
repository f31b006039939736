"""``torch.amp.GradScaler``.

The explicit way is ``step(closure, scaler=scaler)``. ``scaler.step(optimizer, closure)`` follows torch's protocol for
optimizers that handle the scale themselves, but that protocol has no way to report an overflow at a second evaluation.
So the scaler is taken from the call stack, and a step is refused if the protocol shows one that is not found there.
"""

from __future__ import annotations

import sys
from typing import Any, cast

import torch
from torch import Tensor
from torch.amp.grad_scaler import GradScaler, OptState

from .lightning import is_asking_about_scale
from .wrappers import callers, unwrapped


def scale_of(scaler: Any, like: Tensor) -> Tensor:
    """The current scale. Unlike ``get_scale()``, this does not wait for the device."""
    return cast(Tensor, scaler.scale(torch.ones((), dtype=torch.float32, device=like.device)))


def carried_scale(optimizer: Any) -> dict[str, Tensor]:
    """The ``"grad_scale"`` and ``"found_inf"`` with which a scaler calls a fused optimizer of torch's, if it does."""
    found = {name: getattr(optimizer, name, None) for name in ("grad_scale", "found_inf")}
    return {name: value for name, value in found.items() if isinstance(value, Tensor)}


def handles_scale(optimizer: Any, needed: bool) -> bool:
    """An optimizer's ``_step_supports_amp_scaling``, which asks the scaler to leave the unscaling to it.

    That is ``needed`` if it would be wrong for the scaler to unscale ``.grad`` and then call a plain step.
    """
    if is_asking_about_scale(2):  # yes, it may: the gradients of later evaluations are unscaled in the same way
        return False
    return needed or any(map(callable, _scalers_step(optimizer).get("args", ())))


def _scalers_step(optimizer: Any) -> dict[str, Any]:
    return next((names for names in callers(GradScaler, "step") if unwrapped(names.get("optimizer")) is optimizer), {})


class calling_scaler:
    """Gives the scaler that is calling ``optimizer.step`` and has left it the unscaling, unless one was ``given``."""

    def __init__(self, optimizer: Any, given: Any) -> None:
        self._optimizer = optimizer
        self._called = given is None and "found_inf" in vars(optimizer)  # a scaler sets it for the length of the call

    def __enter__(self) -> Any:
        found = _scalers_step(self._optimizer).get("self") if self._called else None
        if self._called and found is None:
            self.__exit__(RuntimeError)
            raise RuntimeError(
                "A gradient scaler has called step(), but cannot be reached to be told of overflows. Call "
                "optimizer.step(closure, scaler=scaler) in place of scaler.step(optimizer, closure)."
            )
        return found

    def __exit__(self, error: object, *details: object) -> None:
        for name in ("found_inf", "grad_scale") if error else ():  # the scaler removes them only after a success
            vars(self._optimizer).pop(name, None)


def watched_param_groups() -> Any:
    """A ``param_groups`` property for ``scaler.unscale_(optimizer); optimizer.extrapolation()``.

    The explicit way is ``extrapolation(scaler=scaler)``. Otherwise the scaler has to be asked to forget its call, or it
    refuses the second half's. Its only contact with the optimizer is a read of ``param_groups``, so it is noticed
    there. If it is not, the second half raises an error.
    """

    def read(optimizer: Any) -> Any:
        caller = sys._getframe(1)
        if caller.f_code.co_name == "_unscale_grads_":
            vars(optimizer)["_unscaled_by"] = caller.f_locals.get("self")
        if "param_groups" not in vars(optimizer):
            optimizer = unwrapped(optimizer)
        return vars(optimizer)["param_groups"]

    def write(optimizer: Any, groups: Any) -> None:
        vars(optimizer)["param_groups"] = groups

    return property(read, write)


def take_unscaling_scaler(optimizer: Any) -> Any:
    """The scaler on which the user has called ``unscale_`` for the present gradients, if there is one."""
    optimizer = unwrapped(optimizer)
    scaler = vars(optimizer).pop("_unscaled_by", None)
    if scaler is not None and Unscaler(scaler, optimizer, strict=False).is_done():
        return scaler
    return None


class Unscaler:
    """Unscales the gradients of each evaluation, which a scaler by itself allows only once between two updates.

    A ``strict`` one belongs to ``step(scaler=...)``. The others come from a framework or ``scaler.step``, and accept
    gradients that the user has unscaled already.
    """

    def __init__(self, scaler: Any, optimizer: Any, strict: bool) -> None:
        self.scaler = scaler
        self._optimizer = optimizer
        self._strict = strict

    def is_done(self) -> bool:
        record = self.scaler._per_optimizer_states.get(id(self._optimizer))
        return record is not None and record["stage"] is not OptState.READY

    def forget(self) -> None:
        """Let the scaler unscale this optimizer again, and drop what it found in gradients that are gone."""
        record = self.scaler._per_optimizer_states.get(id(self._optimizer))
        if record is not None:
            record.update(stage=OptState.READY, found_inf_per_device={})

    def unscale(self, scaled: bool) -> None:
        """Unscale the optimizer's gradients in place, unless they are known not to be ``scaled``."""
        if self._strict and self.is_done():
            raise RuntimeError(
                "scaler.unscale_(optimizer) or scaler.step(optimizer) was called, and step(scaler=...) would unscale "
                "again. Call optimizer.unscale_() inside the closure instead."
            )
        # A scaler that has scaled nothing yet can neither unscale nor update.
        self._scale = scale_of(self.scaler, self._optimizer.param_groups[0]["params"][0])
        if scaled and not self.is_done():
            self.scaler.unscale_(self._optimizer)
        self.forget()

    def report(self, overflow: Tensor) -> None:
        """Tell the scaler, for its next ``update()``, how the last unscaling ended."""
        record = self.scaler._per_optimizer_states["torchvi", id(self._optimizer)]
        found = record["found_inf_per_device"].setdefault(self._scale.device, torch.zeros_like(self._scale))
        found.add_(overflow.to(found.device))


def unscaler(optimizer: Any, given: Any, found: Any) -> Unscaler | None:
    """The unscaler for the scaler that a step was ``given``, or else for one that was ``found``, if it is enabled."""
    scaler = given or found
    if scaler is None or not scaler.is_enabled():
        return None
    return Unscaler(scaler, unwrapped(optimizer), strict=given is not None)
