"""The split form of a step: ``extrapolation()``, then ``step()``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._sharding import shard_like
from .evaluator import Closure, Evaluator
from .look_ahead import LookAhead
from .replay import restore_buffers, save_buffers


class Extrapolating(LookAhead):
    """A look-ahead method whose two halves can also be called apart, with no closure."""

    def _anchor(self, evaluate: Evaluator) -> list[Tensor] | None:
        """The point to hold fixed in the bifunction at the second evaluation, for a method that needs one."""
        return None

    def extrapolation(self, *, scaler: Any = None) -> None:
        """Move to the look-ahead point along ``.grad``, for ``backward(); extrapolation(); backward(); step()``.

        Both halves clear the gradients that they use.
        """
        if self._half is not None:
            raise RuntimeError(
                "extrapolation() was called twice in a row. Finish the step with step(), or undo it with "
                "cancel_extrapolation(). With a GradScaler, use step(scaler=scaler) in place of scaler.step()."
            )
        skipped = self._run["skipped"]
        with self._transaction(None, scaler) as evaluate:
            self._look_ahead(evaluate)
        self._completed = False
        self._half = {"skip": self._run["skipped"] > skipped, "buffers": save_buffers(self._roster.modules)}
        self._clear_gradients()

    def cancel_extrapolation(self) -> None:
        """Undo ``extrapolation()``, if a step is half done: after an error between the two halves, for instance."""
        with torch.no_grad():
            self._return_to_start()
        self._half = None
        self._clear_gradients()
        torch.clear_autocast_cache()

    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:  # type: ignore[override]
        """Take a whole step through ``closure``, or finish the one that ``extrapolation()`` began.

        It returns the closure's first result. ``scaler`` is a ``GradScaler``; call ``scaler.update()`` afterwards.
        """
        half = self._half
        if half is None:
            return self._take_step(closure, scaler)
        try:
            return None if half["skip"] else self._take_step(closure, scaler)
        finally:
            with torch.no_grad():
                restore_buffers(self._roster.modules, half["buffers"])
            self.cancel_extrapolation()

    def _closure(self, closure: Closure | None) -> Closure | None:
        if closure is None and self._half is None:
            raise ValueError(
                f"closure is missing: {type(self).__name__} evaluates the field twice a step. Call step(closure), or "
                "use the split form: backward(); extrapolation(); backward(); step()."
            )
        return closure and super()._closure(closure)

    def _step(self, evaluate: Evaluator) -> None:
        if self._half is None:
            self._look_ahead(evaluate)
        evaluate(self._anchor(evaluate))
        self._finish()

    def _pending(self) -> dict[str, Any] | None:
        if self._half is None:
            return None
        moved = {p: x.clone() for group in self._moved for p, x in zip(group.params, self._start(group))}
        return self._half | {"start": [[moved.get(p) for p in group["params"]] for group in self.param_groups]}

    def _resume(self, pending: dict[str, Any] | None) -> None:
        self._moved, self._half = [], None
        if pending is None:
            return
        self._half = {"skip": pending["skip"], "buffers": [buffer.clone() for buffer in pending["buffers"]]}
        for group, points in zip(self._all_groups(), pending["start"]):
            moved = group.where([x is not None for x in points])
            self._moved += [moved] if moved.params else []
            for p, x in zip(group.params, points):
                if x is not None:
                    self._scratch[p]["start"] = shard_like(x.to(p.device, p.dtype, copy=True), p)
