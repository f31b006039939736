"""Lightning's ``Trainer``.

The explicit way is a precision plugin that hands the closure and the scaler to the step, and ``process_group`` for an
operator's closure. Without them, Lightning's float16 plugin runs the closure itself and withholds it, and its DDP
wrapper encloses the operator. Neither is passed to us, so ``_running`` finds them on the call stack. If it misses, a
step is refused for want of a closure, for gradients that were never scaled, or because the processes disagree.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from .wrappers import callers, imported, unwrapped

_PACKAGES = ("lightning.pytorch", "pytorch_lightning")


def _running(name: str, module: str, *methods: str) -> Iterator[dict[str, Any]]:
    """The local variables of the calls under way of ``methods`` of one of Lightning's classes."""
    kinds = imported(name, *(f"{package}.{module}" for package in _PACKAGES))
    return callers(kinds, *methods) if kinds else iter(())


def _step(optimizer: Any) -> dict[str, Any]:
    """The arguments of the precision plugin that is stepping ``optimizer``, and not some other one."""
    steps = _running("Precision", "plugins", "optimizer_step")
    return next((names for names in steps if unwrapped(names.get("optimizer")) is optimizer), {})


def _strategy() -> Any:
    return next(
        (names["self"] for names in _running("Strategy", "strategies", "training_step", "optimizer_step")), None
    )


def withheld_closure(optimizer: Any) -> Callable[[], Any] | None:
    """The closure that the float16 plugin has run once itself, followed by the hooks and the clipping as in float32."""
    names = _step(optimizer)
    closure = names.get("closure")
    if closure is None or _is_placeholder(closure):
        return None
    plugin = names["self"]
    model = names["model"]

    def evaluate() -> Any:
        result = closure()
        optimizer.unscale_()
        plugin._after_closure(model, optimizer)
        return result

    return evaluate


def is_asking_about_scale(depth: int) -> bool:
    """Whether the caller ``depth`` frames up is the plugin, asking if it may unscale before the hooks and clipping."""
    return sys._getframe(depth + 1).f_code.co_name == "_optimizer_handles_unscaling"


def accumulation(optimizer: Any) -> str | None:
    """The name of the setting by which Lightning accumulates gradients for ``optimizer``, if it does."""
    model = _step(optimizer).get("model")
    accumulates = model is not None and model.trainer.accumulate_grad_batches > 1
    return "Lightning's accumulate_grad_batches" if accumulates else None


def refuse_placeholder(optimizer: Any) -> None:
    """Raise if Lightning has made up an empty closure, because the user gave none."""
    for names in _running("LightningOptimizer", "core.optimizer", "step"):
        if unwrapped(names["self"]) is optimizer and _is_placeholder(names.get("closure")):
            raise ValueError(
                f"closure is missing: Lightning's step() was called without one, and {type(optimizer).__name__} "
                "evaluates the field more than once a step. Call step(closure=...), with manual_backward inside it."
            )


def wrapper_scaler(wrapper: Any) -> Any:
    """The scaler of Lightning's wrapper around an optimizer."""
    return _scaler(vars(wrapper).get("_strategy"))


def training_scaler(variables: Sequence[Tensor]) -> Any:
    """The scaler of the running ``Trainer``, if one of its optimizers holds ``variables``."""
    strategy = _strategy()
    scaler = _scaler(strategy) if variables else None
    if scaler is None:
        return None
    held = (p for optimizer in strategy.optimizers for group in optimizer.param_groups for p in group["params"])
    return scaler if any(p is variables[0] for p in held) else None


def wrapped_model() -> Any:
    """The running ``Trainer``'s module, in whatever its strategy has wrapped it."""
    return getattr(_strategy(), "model", None)


def _scaler(strategy: Any) -> Any:
    return getattr(getattr(strategy, "precision_plugin", None), "scaler", None)


def _is_placeholder(closure: object) -> bool:
    return getattr(closure, "__name__", "") == "do_nothing_closure"
