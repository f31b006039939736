"""The step as a transaction."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ... import _stacks as stacks
from ..._common.inputs import function
from ..._common.replay import journal
from ...operators._autograd.registry import is_unscaled
from .evaluator import Closure, Evaluator, Overflow, Terms
from .flat import Flat
from .group import Group
from .members import Members


class Transaction(stacks.HandlesScale, Members):
    """A step that either completes or leaves the parameters as they were. Methods write ``_step``."""

    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:  # type: ignore[override]
        """Take one step, and return the closure's first result.

        ``closure`` leaves the field in ``.grad``. If it raises, the parameters go back to where the step began.
        With a ``GradScaler`` as ``scaler``, the closure calls ``scaler.scale(loss).backward()``, an overflow skips
        the step, and the caller calls ``scaler.update()`` afterwards.
        """
        return self._take_step(closure, scaler)

    @torch._disable_dynamo  # a step is bookkeeping around fused kernels, which torch.compile cannot improve
    def _take_step(self, closure: Closure | None, scaler: Any) -> Any:
        with stacks.calling_scaler(self, scaler) as caller:
            if closure is None and caller is not None:
                closure = self._closure_for_scaler()
            closure = self._closure(closure)
            if closure is not None:
                stacks.check_closure(self, self._clears_gradients)
            with self._transaction(closure, self._unscaler(scaler, caller)) as evaluate:
                self._step(evaluate)
                self._moved = []
                self._run["steps"] += 1
                self._after_step()
        return evaluate.result

    @contextmanager
    def _transaction(self, closure: Closure | None, unscaler: stacks.Unscaler | None) -> Iterator[Evaluator]:
        if self._averaging:
            raise RuntimeError("step() was called inside averaged(), where it would be lost. Leave the block first.")
        for options in () if self._started else self.param_groups:
            self._roster.adopt(options)  # the operator may be younger than the optimizer
        self._started = True
        self._follow_casts()
        evaluate = self._evaluator = Evaluator(self._roster, self.param_groups, self._terms(), closure, unscaler)
        run = dict(self._run)
        with torch.no_grad(), journal():
            try:
                yield evaluate
                evaluate.finish()
            except BaseException as error:
                self._return_to_start()
                evaluate.abandon()
                self._run = run
                if not isinstance(error, Overflow):
                    raise
                self._run["skipped"] += 1
            finally:
                self._run["evaluations"] += evaluate.count
                self._evaluator = None
                self._roster.forget(self.state)
                self._roster.reshard()
                torch.clear_autocast_cache()

    def _terms(self) -> Terms:
        return Terms(
            method=type(self).__name__,
            clears_gradients=self._clears_gradients,
            replays_draws=self._reevaluates and not self._settings["resample"],
            checks_finite=self._check_finite and not self._backs_off,
            before_noise=self._noises.meet,
            observers=list(self._observers.values()) if self._half is None else [],
        )

    @property
    def _clears_gradients(self) -> bool:
        """Whether gradients are cleared before each call of the closure."""
        return self._reevaluates and self._half is None

    def _must_see_the_scale(self) -> bool:
        return self._reevaluates or self._holds_unscaled_field()

    def _holds_unscaled_field(self) -> bool:
        return is_unscaled(self._roster.first_gradient(self.param_groups))

    def _closure_for_scaler(self) -> Closure | None:
        """The closure to use when a scaler calls ``step`` without one."""
        if not self._reevaluates and self._holds_unscaled_field():
            raise RuntimeError(
                "scaler.step(optimizer) would unscale gradients that an operator's closure never scaled. Pass the "
                "closure to the step: optimizer.step(op.closure(batch), scaler=scaler)."
            )
        return stacks.withheld_closure(self) if self._clears_gradients else None

    def _unscaler(self, given: Any, found: Any) -> stacks.Unscaler | None:
        scaler = given or found
        if scaler is None or not scaler.is_enabled():
            return None
        return stacks.Unscaler(scaler, stacks.unwrapped(self), strict=given is not None)

    def unscale_(self) -> None:
        """Inside a closure given to ``step(closure, scaler=...)``, unscale the gradients now, so as to clip them."""
        if self._evaluator is None:
            raise RuntimeError("unscale_() was called outside a step. Call it in the closure, after backward().")
        self._evaluator.unscale()

    def _step(self, evaluate: Evaluator) -> None:
        raise NotImplementedError

    def _closure(self, closure: Closure | None) -> Closure | None:
        if closure is None and self._reevaluates:
            raise ValueError(
                f"closure is missing: {type(self).__name__} evaluates the field more than once a step. "
                "Call step(closure), with a function that computes the loss and calls backward()."
            )
        return closure if closure is None else function("closure", closure)

    def _after_step(self) -> None:
        """Called when a step has succeeded."""

    def _flat(self) -> Flat | None:
        """The parameters that may move as one vector, with their start remembered, or ``None`` if there are none."""
        groups = [group for group in self._groups(unused=True) if group.lr]
        self._remember(groups)
        return Flat(groups) if groups else None

    def _start(self, group: Group) -> list[Tensor]:
        """Where the group was when ``_remember`` was called."""
        return group.buffers(self._scratch, "start", torch.empty_like)

    def _remember(self, groups: list[Group]) -> None:
        """Record the starting point, which a failed step returns to. Call it before moving anything."""
        for group in groups:
            group.copy(self._start(group), group.params)
        self._moved = self._moved + groups

    def _return_to_start(self) -> None:
        for group in self._moved:
            group.copy(group.params, self._start(group))
        self._moved = []
