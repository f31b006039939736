"""The split form of a step: ``extrapolation()``, then ``step()``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._common.replay import Buffers
from ..._stacks import NoticesUnscaling, calling_scaler, shard_like, whole, wrapper_scaler
from .evaluator import Closure, Evaluator
from .look_ahead import LookAhead


class Extrapolating(NoticesUnscaling, LookAhead):
    """A look-ahead method whose two halves can also be called apart, with no closure."""

    def _anchor(self, evaluate: Evaluator) -> list[Tensor] | None:
        """The point to hold fixed in the bifunction at the second evaluation, for a method that needs one."""
        return None

    @torch._disable_dynamo
    def extrapolation(self, *, scaler: Any = None) -> None:
        """Move to the look-ahead point along ``.grad``, for ``backward(); extrapolation(); backward(); step()``.

        Both halves clear the gradients that they use. ``scaler`` is the ``GradScaler`` that scaled the loss. A
        framework's wrapper supplies its own.
        """
        if self._half is not None:
            raise RuntimeError(
                "extrapolation() was called twice in a row. Finish the step with step(), or undo it with "
                "cancel_extrapolation()."
            )
        skipped, unscaled = self._run["skipped"], self._holds_unscaled_field()
        found = scaler or wrapper_scaler(self) or self._take_unscaling_scaler()
        with self._transaction(None, self._unscaler(scaler, found)) as evaluate:
            self._look_ahead(evaluate)
        self._half = {
            "skip": self._run["skipped"] > skipped,
            "buffers": Buffers(self._roster.modules),
            "unscaled": found is not None or unscaled,
        }
        self._roster.clear_gradients(self.param_groups)

    def cancel_extrapolation(self) -> None:
        """Undo ``extrapolation()``, if a step is half done: after an error between the two halves, for instance."""
        with torch.no_grad():
            self._return_to_start()
        self._half = None
        self._roster.clear_gradients(self.param_groups)
        self._roster.reshard()
        torch.clear_autocast_cache()

    @torch._disable_dynamo
    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:  # type: ignore[override]
        """Take a whole step through ``closure``, or finish the one that ``extrapolation()`` began.

        It returns the closure's first result. ``scaler`` is a ``GradScaler``; call ``scaler.update()`` afterwards.
        """
        half = self._half
        if half is None:
            return self._take_step(closure, scaler)
        try:
            with calling_scaler(self, scaler) as caller:
                if caller is not None and not half.get("unscaled", True) and caller.get_scale() != 1:
                    self._refuse_scaled_look_ahead()
            return None if half["skip"] else self._take_step(closure, scaler)
        finally:
            half["buffers"].restore()
            self.cancel_extrapolation()

    def _refuse_scaled_look_ahead(self) -> None:
        for p in (p for group in self._moved for p in group.params) if self._run["steps"] == 0 else ():
            self.state[p].clear()  # Adam's moments have seen the scaled gradients
        raise RuntimeError(
            "extrapolation() was not told of the GradScaler, so it looked ahead along scaled gradients. The parameters "
            "are back where they were. Call extrapolation(scaler=scaler)."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._half is not None and isinstance(self._half["buffers"], list):  # the first release pickled a list
            self._half["buffers"] = Buffers(self._roster.modules, self._half["buffers"])

    def _closure(self, closure: Closure | None) -> Closure | None:
        if closure is None and self._half is None:
            raise ValueError(
                f"closure is missing: {type(self).__name__} evaluates the field twice a step. Call step(closure), or "
                "use the split form: backward(); extrapolation(); backward(); step(). A trainer that passes no closure "
                "needs a method with one evaluation, such as OptimisticMuon or OptimisticAdam."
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
        moved = {p: whole(x) for group in self._moved for p, x in zip(group.params, self._start(group))}
        start = [[moved.get(p) for p in group["params"]] for group in self.param_groups]
        return self._half | {"buffers": self._half["buffers"].values, "start": start}

    def _resume(self, pending: dict[str, Any] | None) -> None:
        self._moved, self._half = [], None
        if pending is None:
            return
        self._half = {key: value for key, value in pending.items() if key != "start"}
        self._half["buffers"] = Buffers(self._roster.modules, pending["buffers"])
        for group, points in zip(self._all_groups(), pending["start"]):
            moved = group.where([x is not None for x in points])
            self._moved += [moved] if moved.params else []
            for p, x in zip(group.params, points):
                if x is not None:
                    self._scratch[p]["start"] = shard_like(x.to(p.device, p.dtype, copy=True), p)
