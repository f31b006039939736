"""Catches training frameworks that would hand a closure only the last of several micro-batches.

Neither tells the optimizer that it accumulates gradients, so the setting is read from the caller's stack frame.
"""

from __future__ import annotations

import inspect
import sys

_DEPTH = 20


def refuse_lost_batches(method: str, reevaluates: bool) -> None:
    if not any(name in sys.modules for name in ("accelerate", "lightning", "pytorch_lightning")):
        return
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            return
        module, setting = frame.f_globals.get("__name__", ""), None
        if module == "accelerate.optimizer" and frame.f_code.co_name == "step":
            if frame.f_locals["self"].gradient_state.num_steps > 1:
                setting = "Accelerate's gradient_accumulation_steps"
        elif reevaluates and module.endswith("loops.optimization.automatic") and "self" in frame.f_locals:
            trainer = getattr(frame.f_locals["self"], "trainer", None)
            if getattr(trainer, "accumulate_grad_batches", 1) > 1:
                setting = "Lightning's accumulate_grad_batches"
        if setting:
            raise RuntimeError(
                f"With gradient accumulation ({setting} > 1) the closure covers only the last micro-batch, so "
                f"{method} would drop the others. Set it to 1 and loop over the micro-batches inside the closure, "
                "or use OptimisticAdam with backward() outside any closure of your own."
            )
        frame = frame.f_back
