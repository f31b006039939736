"""``Monitor``, and the hooks by which it follows an optimizer's steps."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._common.inputs import count, function
from .._stacks import carried_scale, is_rank_zero, unwrapped
from ..domains.block import Block
from ..optim.core.optimizer import Optimizer
from ..optim.core.view import OptimizerView
from .charts import STAT_TAGS, add_described_scalar, overview
from .curves import Member, Scalars, Start, constraint_values, fetched, field_values, loss_values

_FROM_GRADIENTS = ("field_norm/", "error/residual")  # the curves that a gradient scaler's scale is in


class Monitor:
    """Writes a run's curves for TensorBoard: pass it to ``solve``, or ``attach`` it to an optimizer.

    Use it as a context manager, or call ``close()``. Under ``torch.distributed`` only rank 0 writes, but every rank has
    to build and attach its monitor.

    Args:
        log_dir_or_writer: a folder, or a ``SummaryWriter``, which is then flushed but not closed.
        every: one step in this many is recorded, and the others cost nothing.

    Example:
        >>> with vi.Monitor("runs/example") as monitor:
        ...     solution = vi.solve(vi.MatrixGame([[3, 0], [0, 2]]), monitor=monitor)
    """

    _tags: set[str] = set()  # those written so far: only the first value of each carries its description
    _laid_out = False

    def __init__(self, log_dir_or_writer: Any, every: int = 1) -> None:
        self.every = count("every", every)
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        if not (self._owns_writer or hasattr(log_dir_or_writer, "add_scalar")):
            raise TypeError(f"log_dir_or_writer is {log_dir_or_writer!r}. Pass a folder or a SummaryWriter.")
        self._target = log_dir_or_writer
        self._writer: Any = None if self._owns_writer else log_dir_or_writer
        self._handles: list[Any] = []

    def attach(
        self, optimizer: Any, error: Callable[[], float] | None = None, *, model: torch.nn.Module | None = None
    ) -> Monitor:
        """Record ``optimizer``'s steps until the monitor closes, and return the monitor.

        The error curve is the natural residual of the field that the step starts from. ``error`` adds a measure of
        your own, which is called after each recorded step. The constraints in ``model`` are charted too. One of
        torchvi's optimizers already knows the modules that it was built on.
        """
        optimizer = unwrapped(optimizer)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer is a {type(optimizer).__name__}. Pass a torch or torchvi optimizer.")
        if not isinstance(model, torch.nn.Module | None):
            raise TypeError(f"model is a {type(model).__name__}. Pass the module that holds the constraints.")
        watcher = _Watcher(self, optimizer, error and function("error", error), model)
        self._handles.append(optimizer.register_step_post_hook(watcher.after))
        if watcher.view is not None:
            self._handles.append(watcher.view.observe(watcher.observe))
        else:
            self._handles.append(optimizer.register_step_pre_hook(watcher.before))
        return self

    def log(self, tag: str, value: Any, step: int) -> None:
        """Record a number, or an image: a ``(channels, height, width)`` tensor in [0, 1] or a matplotlib figure."""
        if not is_rank_zero():
            return
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(self._target))
        if hasattr(value, "savefig"):
            self._writer.add_figure(tag, value, step)
        elif getattr(value, "ndim", 0) == 3:
            self._writer.add_image(tag, value, step)
        elif tag in self._tags:
            self._writer.add_scalar(tag, float(value), step)
        else:
            add_described_scalar(self._writer, tag, float(value), step)
            self._tags = self._tags | {tag}

    def flush(self) -> None:
        """Write what has been recorded to disk."""
        if hasattr(self._writer, "flush"):
            self._writer.flush()

    def close(self) -> None:
        """Detach from all optimizers and finish writing."""
        while self._handles:
            self._handles.pop().remove()
        self._lay_out()
        self.flush()
        if self._owns_writer and self._writer is not None:
            self._writer.close()
            self._writer = None

    def _lay_out(self) -> None:
        """Write the overview page, once. A user's writer is left alone, since it may have a layout of its own."""
        if not self._owns_writer or self._writer is None or self._laid_out:
            return
        charts = overview(self._tags)
        if charts:
            self._writer.add_custom_scalars({"torchvi": charts})
            self._laid_out = True

    def __enter__(self) -> Monitor:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def record(monitor: Monitor, step: int, values: dict[str, float], stats: Mapping[str, float]) -> None:
    """Write ``values`` by tag, and those of a method's ``stats`` that have a chart."""
    values = values | {STAT_TAGS[name]: value for name, value in stats.items() if name in STAT_TAGS}
    values |= {f"step/{name}": value for name, value in stats.items() if name.startswith(("ratio/", "pretrained/"))}
    for tag, value in values.items():
        monitor.log(tag, value, step)
        if tag.startswith("error/") and 0 < value < math.inf:  # a linear axis shows only the first digit gained
            monitor.log(tag.replace("error/", "error/log10_"), math.log10(value), step)
    if step > 0:  # before its first step, a method has no step size to chart
        monitor._lay_out()


class _Watcher:
    """The step hooks of one attached optimizer."""

    def __init__(self, monitor: Monitor, optimizer: Any, error: Callable[[], float] | None, model: Any) -> None:
        self.monitor = monitor
        self.optimizer = optimizer
        self.error = error
        self.view = OptimizerView(optimizer) if isinstance(optimizer, Optimizer) else None
        self.models = [] if model is None else [model]
        self.steps = 0
        self.values: Scalars = {}  # of the step under way, if it is being recorded
        self.start: Start | None = None

    def observe(self, result: Any, operator: Any) -> None:
        """Read the unscaled field at the start of a step of one of torchvi's optimizers."""
        self.steps = self.optimizer.stats["steps"] + 1
        self.start = None
        if self.view is not None and self.steps % self.monitor.every == 0:
            operators = [] if operator is None else [operator]
            members = [Member(*member) for member in self.view.members()]
            self._measure(members, [*self.models, *operators, *self.view.modules()], result)

    def before(self, optimizer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The same for one of torch's, which has no such hook."""
        self.steps += 1
        self.start = None
        if self.steps % self.monitor.every:
            return None
        free = Block()
        members = [
            Member(p, options.get("name", f"group_{index}"), 1.0, free)
            for index, options in enumerate(optimizer.param_groups)
            for p in options["params"]
        ]
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._measure(members, self.models, None)
            return None

        def watched() -> Any:
            result = closure()
            if self.start is None:
                self._measure(members, self.models, result)
            return result

        return (args[:1], kwargs | {"closure": watched})

    def after(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        start = self.start
        self.start = None
        if start is None:
            return
        stats = getattr(optimizer, "stats", {})
        if stats.get("steps", self.steps) != self.steps:  # it was skipped
            return
        scalars = self.values | start.step_values()
        if self.view is None:
            scalars |= carried_scale(optimizer)
        for index, group in enumerate(optimizer.param_groups):
            scalars[f"step/lr/{group.get('name', f'group_{index}')}"] = group["lr"]
        if self.error is not None:
            scalars["error/custom"] = self.error()
        values = fetched(scalars)
        if values.pop("found_inf", 0):
            return
        scale = values.pop("grad_scale", 1.0)
        values |= {tag: value / scale for tag, value in values.items() if tag.startswith(_FROM_GRADIENTS)}
        # A player that starts at zero has no size to measure its step by.
        values = {tag: x for tag, x in values.items() if not (tag.startswith("step/relative/") and math.isnan(x))}
        bound = optimizer.error_bound() if hasattr(optimizer, "error_bound") else math.inf
        if math.isfinite(bound):
            values["error/bound"] = bound
        record(self.monitor, self.steps, values, stats)

    @torch.no_grad()
    def _measure(self, members: list[Member], models: list[Any], result: Any) -> None:
        self.values = field_values(members) | loss_values(result) | constraint_values(models)
        self.start = Start(members)
