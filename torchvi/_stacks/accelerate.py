"""Hugging Face's Accelerate.

Its wrapper drops the closures of all micro-batches but the last, and tells the optimizer nothing. The look at the call
stack serves only to refuse that. Micro-batches belong inside the closure.

In float16 the explicit way is ``step(closure, scaler=accelerator.scaler)`` on the optimizer itself. A step through the
wrapper works too, once the scaler has been started with ``accelerator.scaler.scale(torch.zeros(()))``.
"""

from __future__ import annotations

from typing import Any

from .wrappers import callers, imported, unwrapped


def accumulation(optimizer: Any) -> str | None:
    """The name of the setting by which Accelerate accumulates gradients for ``optimizer``, if it does."""
    kinds = imported("AcceleratedOptimizer", "accelerate.optimizer")
    for names in callers(kinds, "step") if kinds else ():
        if unwrapped(names["self"]) is optimizer and names["self"].gradient_state.num_steps > 1:
            return "Accelerate's gradient_accumulation_steps"
    return None
