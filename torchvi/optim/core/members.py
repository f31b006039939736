"""An optimizer's parameters, and what it keeps for them."""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._common.inputs import number, wide
from ..._stacks import WritesThrough, refuse_partition
from ...domains import Domain
from ...domains.regularizers import Regularizer
from ...operators import Operator
from . import checkpoint
from .evaluator import Evaluator, Observer
from .group import Group, precise_zeros
from .roster import Roster

Params = Iterable[Any] | nn.Module


class Members(WritesThrough, torch.optim.Optimizer):
    """The groups, the state and the counters that the step, the average and checkpoints share."""

    _reevaluates = True  # the method calls the closure more than once a step
    _backs_off = False  # the method deals with non-finite fields itself
    _entrywise = False  # one evaluation, and no sum over parameters: it can run on a part of them
    _PRECISE_STATE: tuple[str, ...] = ()  # the vectors that the method stores through ``Flat``
    _STATS: tuple[str, ...] = ()  # the entries of ``_run`` that ``stats`` shows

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
            refuse_partition(type(self).__name__)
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

    def __getstate__(self) -> dict[str, Any]:
        transient = (
            "_optimizer_",
            "_zero_grad",
            "_evaluator",
            "_observers",
            "step",
            "found_inf",
            "grad_scale",
            "_unscaled_by",
        )
        return {key: value for key, value in vars(self).items() if not key.startswith(transient)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_run" in state:  # torch also calls this, with a partial state, when it loads a checkpoint
            self._reset_transients()

    def _check_group(self, options: dict[str, Any]) -> None:
        """Validate the method's own options of a group."""

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        """The entries that the state of ``p`` can come to hold, each with a function that makes a stand-in for it."""
        blanks: dict[str, Callable[[Tensor], Any]] = dict.fromkeys(self._PRECISE_STATE, precise_zeros)
        if self._settings["average"]:
            blanks["average"] = lambda p: torch.zeros_like(p, dtype=wide(p.dtype))
        return blanks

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
