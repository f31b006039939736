"""Catches the ways in which a training framework's closure would silently lose gradients.

The frameworks do not tell the optimizer what they are doing, so it is read from the callers' stack frames.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType

_DEPTH = 20


def check_caller(method: str, clears_gradients: bool) -> None:
    """Raise if the closure of the step under way stands for less than the gradients that the user computed."""
    for module, frame in _callers():
        if module == "accelerate.optimizer" and frame.f_code.co_name == "step":
            if frame.f_locals["self"].gradient_state.num_steps > 1:
                raise _lost_batches(method, "Accelerate's gradient_accumulation_steps")
        elif clears_gradients and module.endswith("loops.optimization.automatic"):
            trainer = getattr(frame.f_locals.get("self"), "trainer", None)
            if getattr(trainer, "accumulate_grad_batches", 1) > 1:
                raise _lost_batches(method, "Lightning's accumulate_grad_batches")
        elif clears_gradients and module.endswith("core.optimizer") and _is_placeholder(frame.f_locals.get("closure")):
            raise ValueError(
                f"closure is missing: Lightning's step() was called without one, and {method} evaluates the field "
                "more than once a step. Call step(closure=...), with manual_backward inside the closure."
            )


def _callers() -> Iterator[tuple[str, FrameType]]:
    if not any(name in sys.modules for name in ("accelerate", "lightning", "pytorch_lightning")):
        return
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            return
        yield frame.f_globals.get("__name__", ""), frame
        frame = frame.f_back


def _is_placeholder(closure: object) -> bool:
    return getattr(closure, "__name__", "") == "do_nothing_closure"


def _lost_batches(method: str, setting: str) -> RuntimeError:
    return RuntimeError(
        f"With gradient accumulation ({setting} > 1) the closure covers only the last micro-batch, so {method} would "
        "drop the others. Set it to 1 and loop over the micro-batches inside the closure, or use OptimisticAdam with "
        "no closure of your own."
    )
