"""The base of all optimizers."""

from __future__ import annotations

import copy
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ... import _frameworks as frameworks
from ..._inputs import function, number, wide
from ...domains import Domain
from ...domains.regularizers import Regularizer
from ...operators import Operator
from ...operators._autograd.scaling import is_scaled
from ...operators.base import visiting
from . import checkpoint
from .evaluator import Closure, Evaluator, Observer, Overflow, Terms
from .flat import Flat
from .group import Group, precise_zeros
from .options import spell_out
from .roster import Roster
from .scaling import Unscaler

Params = Iterable[Any] | nn.Module


class Optimizer(torch.optim.Optimizer):
    """A step that either completes or leaves the parameters as they were. Methods write ``_step``."""

    _reevaluates = True  # the method calls the closure more than once a step
    _backs_off = False  # the method deals with non-finite fields itself
    _entrywise = False  # one evaluation, and no sum over parameters: it can run on a part of them
    _PRECISE_STATE: tuple[str, ...] = ()  # the vectors that the method stores through ``Flat``
    _STATS: tuple[str, ...] = ()  # the entries of ``_run`` that ``stats`` shows

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        spell_out(cls)

    def __init__(
        self,
        params: Params,
        defaults: dict[str, Any],
        *,
        maximize: bool = False,
        domain: Domain | None = None,
        regularizer: Regularizer | None = None,
        average: bool | float = False,
        resample: bool = False,
        check_finite: bool = False,
        modules: nn.Module | Iterable[nn.Module] | None = None,
    ) -> None:
        if not self._entrywise:
            frameworks.refuse_partition(type(self).__name__)
        if isinstance(average, bool | np.bool_):
            average = bool(average)
        else:
            average = number("average", average, above=0, below=1)
        self._settings: dict[str, Any] = {"average": average, "resample": bool(resample)}
        self._run: dict[str, Any] = {"steps": 0, "evaluations": 0, "skipped": 0, "weights": {}}
        self._check_finite = check_finite
        self._roster, self._noises = Roster(modules), checkpoint.NoiseStates()
        self._scratch: dict[Tensor, dict[str, Any]] = defaultdict(dict)  # like ``state``, but not saved
        self._moved: list[Group] = []  # the groups whose starting point is in the scratch space
        self._half: dict[str, Any] | None = None  # set between extrapolation() and step()
        self._reset_transients()
        shared = {"maximize": maximize, "domain": domain, "regularizer": regularizer}
        super().__init__(self._roster.expand(params), defaults | shared)

    def _reset_transients(self) -> None:
        self._evaluator: Evaluator | None = None
        self._observers: OrderedDict[int, Observer] = OrderedDict()
        self._averaging = self._started = False

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning wraps an optimizer in a subclass of it that forwards reads but not writes.
        wrapped = vars(self).get("_optimizer")
        object.__setattr__(wrapped if wrapped is not None and name in vars(wrapped) else self, name, value)

    @property
    def _clears_gradients(self) -> bool:
        """Whether gradients are cleared before each call of the closure."""
        return self._reevaluates and self._half is None

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Asks ``GradScaler.step`` to leave unscaling to the step, whenever that computes gradients of its own."""
        return self._reevaluates or frameworks.calling_scaler(self)[1]

    @property
    def stats(self) -> dict[str, float]:
        """``steps``, ``evaluations``, the steps ``skipped`` after an overflow, and the method's own numbers."""
        return {key: self._run[key] for key in ("steps", "evaluations", "skipped", *self._STATS)}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, as in ``torch.optim``. Its ``params`` may also be a module."""
        if isinstance(param_group, dict) and isinstance(module := param_group.get("params"), nn.Module):
            self._roster.watch(module)
            param_group["params"] = module.variables() if isinstance(module, Operator) else module.parameters()
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            self._roster.adopt(param_group)
            self._roster.group(len(self.param_groups) - 1, param_group)
        except Exception:
            self.param_groups.pop()
            raise
        for p in param_group["params"]:  # torch.distributed.checkpoint fills an empty state by taking a false step
            self.state.setdefault(p, {})

    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:  # type: ignore[override]
        """Take one step, and return the closure's first result.

        ``closure`` leaves the field in ``.grad``. If it raises, the parameters go back to where the step began.
        With a ``GradScaler`` as ``scaler``, the closure calls ``scaler.scale(loss).backward()``, an overflow skips
        the step, and the caller calls ``scaler.update()`` afterwards.
        """
        return self._take_step(closure, scaler)

    @torch._disable_dynamo  # a step is bookkeeping around fused kernels, which torch.compile cannot improve
    def _take_step(self, closure: Closure | None, scaler: Any) -> Any:
        caller = None if scaler is not None else self._calling_scaler()
        if closure is None and caller is not None and self._clears_gradients:
            closure = frameworks.withheld_closure(self)
        closure = self._closure(closure)
        if closure is not None:
            frameworks.check_closure(self, self._clears_gradients)
        with self._transaction(closure, self._unscaler(scaler, caller)) as evaluate:
            self._step(evaluate)
            self._moved = []
            self._run["steps"] += 1
            self._after_step()
        return evaluate.result

    def _calling_scaler(self) -> Any:
        """The scaler that is calling ``step`` and has left the unscaling to it."""
        if "found_inf" in vars(self):  # GradScaler.step sets it for the length of the call
            return frameworks.calling_scaler(self)[0]
        if not self._reevaluates and is_scaled(self._first_gradients()) is False and frameworks.calling_scaler(self)[0]:
            raise RuntimeError(
                "scaler.step(optimizer) has unscaled gradients that an operator's closure never scaled. Pass the "
                "closure to the step: optimizer.step(op.closure(batch), scaler=scaler)."
            )
        return None

    def _first_gradients(self) -> list[Tensor]:
        return next(([p.grad] for group in self.param_groups for p in group["params"] if p.grad is not None), [])

    def _unscaler(self, given: Any, found: Any) -> Unscaler | None:
        scaler = given or found
        if scaler is None or not scaler.is_enabled():
            return None
        return Unscaler(scaler, frameworks.unwrapped(self), strict=given is not None)

    def unscale_(self) -> None:
        """Inside a closure given to ``step(closure, scaler=...)``, unscale the gradients now, so as to clip them."""
        if self._evaluator is None:
            raise RuntimeError("unscale_() was called outside a step. Call it in the closure, after backward().")
        self._evaluator.unscale()

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the weighted average of the iterates into the parameters for the length of a ``with`` block."""
        if not self._settings["average"]:
            raise RuntimeError(f"This {type(self).__name__} keeps no average. Build it with average=True, or a decay.")
        params = [p for p, state in self.state.items() if isinstance(p, Tensor) and "average" in state]
        nested = self._averaging
        try:
            self._roster.reshard()
            self._averaging = True
            with visiting(params, [self.state[p]["average"] for p in params]):
                try:
                    yield
                finally:
                    self._roster.reshard()
        finally:
            self._averaging = nested

    def state_dict(self) -> dict[str, Any]:
        """All that resuming needs, in a form that ``torch.load(weights_only=True)`` reads."""

        def pack(_: Any, packed: dict[str, Any]) -> dict[str, Any]:
            record: dict[str, Any] = {"method": type(self).__name__, "settings": self._settings, "run": self._run}
            record |= {"noise": self._noises.save(), "pending": self._pending()}
            return checkpoint.pack(packed, self._all_groups(), record, self._blanks)

        self._follow_casts()
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict``. One that is newer or does not fit is refused before anything changes."""
        record: dict[str, Any] = {}
        groups = self._all_groups()

        def verify(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            record.update(checkpoint.read(saved, type(self).__name__, groups))
            return checkpoint.for_torch(saved)

        def unpack(_: Any) -> None:
            checkpoint.keep_terms(self.param_groups, groups)
            self.state.update(record["state"])
            self._settings, self._run = dict(record["settings"]), copy.deepcopy(record["run"])
            self._noises.load(record["noise"])
            self._drop_scratch()
            self._roster.cast_since_last_asked(self.param_groups)  # the loaded state has the right dtypes
            self._resume(record["pending"])

        # As hooks, so that the user's own run before the check and after the whole load.
        with self.register_load_state_dict_pre_hook(verify), self.register_load_state_dict_post_hook(unpack, True):
            super().load_state_dict(state_dict)

    def _observe(self, observer: Observer) -> RemovableHandle:
        """Have ``observer`` called after the first evaluation of each step."""
        handle = RemovableHandle(self._observers)
        self._observers[handle.id] = observer
        return handle

    def __getstate__(self) -> dict[str, Any]:
        transient = ("_optimizer_", "_zero_grad", "_evaluator", "_observers", "step", "found_inf", "grad_scale")
        return {key: value for key, value in vars(self).items() if not key.startswith(transient)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_run" in state:  # torch also calls this, with a partial state, when it loads a checkpoint
            self._reset_transients()

    # What a method writes.

    def _step(self, evaluate: Evaluator) -> None:
        raise NotImplementedError

    def _check_group(self, options: dict[str, Any]) -> None:
        """Validate the method's own options of a group."""

    def _closure(self, closure: Closure | None) -> Closure | None:
        if closure is None and self._reevaluates:
            raise ValueError(
                f"closure is missing: {type(self).__name__} evaluates the field more than once a step. "
                "Call step(closure), with a function that computes the loss and calls backward()."
            )
        return closure if closure is None else function("closure", closure)

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        """The entries that the state of ``p`` can come to hold, each with a function that makes a stand-in for it."""
        blanks: dict[str, Callable[[Tensor], Any]] = dict.fromkeys(self._PRECISE_STATE, precise_zeros)
        if self._settings["average"]:
            blanks["average"] = lambda p: torch.zeros_like(p, dtype=wide(p.dtype))
        return blanks

    def _pending(self) -> dict[str, Any] | None:
        """The part of a checkpoint that describes a half-finished step."""
        return None

    def _resume(self, pending: dict[str, Any] | None) -> None:
        self._moved = []

    # What a method calls.

    def _all_groups(self) -> list[Group]:
        return self._roster.groups(self.param_groups)

    def _groups(self, *, unused: bool = False) -> list[Group]:
        """The parameters that have a gradient and, with ``unused``, the trainable ones that could have had one."""
        groups = (
            group
            if group.collected
            else group.where([(unused and p.requires_grad) or p.grad is not None for p in group.params])
            for group in self._all_groups()
        )
        return [group for group in groups if group.params]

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

    def _accumulate(self, group: Group, points: list[Tensor], weight: float) -> None:
        """Add ``points`` to the group's average."""
        decay, total = self._settings["average"], self._run["weights"].get(group.index, 0.0)
        if decay is True:
            share = weight / (total + weight) if total else 1.0
        else:
            share, weight = 1 - decay if total else 1.0, 1.0
        averages = group.buffers(self.state, "average", lambda p: p.detach().to(wide(p.dtype), copy=True))
        points = [x if x.dtype is a.dtype else x.to(a.dtype) for x, a in zip(points, averages)]
        torch._foreach_lerp_(group.local(averages), group.local(points), share)
        self._run["weights"][group.index] = total + weight

    def _after_step(self) -> None:
        for group in self._groups(unused=True) if self._settings["average"] else ():
            self._accumulate(group, group.params, group.lr)

    def _drop_scratch(self) -> None:
        self._scratch.clear()
        self._roster.forget(self._scratch)

    def _follow_casts(self) -> None:
        """Convert what is kept for parameters that have changed their dtype since the last step."""
        for p in self._roster.cast_since_last_asked(self.param_groups):
            for kept in (self.state[p], self._scratch[p]):
                for name, value in kept.items():
                    if name != "step" and isinstance(value, Tensor) and value.is_floating_point():
                        kept[name] = value.to(p.device, wide(p.dtype) if name == "average" else p.dtype)

    def _terms(self) -> Terms:
        return Terms(
            method=type(self).__name__,
            clears_gradients=self._clears_gradients,
            replays_draws=self._reevaluates and not self._settings["resample"],
            checks_finite=self._check_finite and not self._backs_off,
            before_noise=self._noises.meet,
            observers=list(self._observers.values()) if self._half is None else [],
        )

    @contextmanager
    def _transaction(self, closure: Closure | None, unscaler: Unscaler | None) -> Iterator[Evaluator]:
        if self._averaging:
            raise RuntimeError("step() was called inside averaged(), where it would be lost. Leave the block first.")
        for options in () if self._started else self.param_groups:
            self._roster.adopt(options)  # the operator may be younger than the optimizer
        self._started = True
        self._follow_casts()
        evaluate = self._evaluator = Evaluator(self._roster, self.param_groups, self._terms(), closure, unscaler)
        run = dict(self._run)
        with torch.no_grad():
            try:
                yield evaluate
                evaluate.finish()
            except BaseException as error:
                self._return_to_start()
                evaluate.abandon()
                self._run = run
                if not isinstance(error, Overflow):
                    for name in ("found_inf", "grad_scale"):  # GradScaler.step removes them only after a success
                        vars(self).pop(name, None)
                    raise
                self._run["skipped"] += 1
            finally:
                self._run["evaluations"] += evaluate.count
                self._evaluator = None
                self._roster.forget(self.state)
                self._roster.reshard()
                torch.clear_autocast_cache()


def keeps_average(optimizer: Any) -> bool:
    """Whether ``optimizer`` is one of torchvi's with an ``averaged()`` that works."""
    return isinstance(optimizer, Optimizer) and bool(optimizer._settings["average"])
