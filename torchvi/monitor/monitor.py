"""``Monitor``, which writes the charts."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from .._common.inputs import count, function
from .._stacks import is_rank_zero, unwrapped
from .charts import add_described_scalar, overview, stat_tag
from .watcher import Watcher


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
    _names: tuple[str | None, ...] = ()  # of the optimizers that are attached
    _records = 0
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
        self,
        optimizer: Any,
        error: Callable[[], float] | None = None,
        *,
        model: torch.nn.Module | None = None,
        name: str | None = None,
        step: int | None = None,
    ) -> Monitor:
        """Record ``optimizer``'s steps until the monitor closes, and return the monitor.

        Args:
            optimizer: ours or torch's. The error curve is the natural residual of the field that a step starts from.
            error: a measure of your own, which is called after each recorded step. If the optimizer has
                ``average=True``, it is called on the average too.
            model: its constraints are charted. One of torchvi's optimizers knows the modules that it was built on.
            name: goes at the end of this optimizer's tags. By default the first optimizer has none, and the next are
                ``optimizer_1`` and so on.
            step: the number of steps so far. By default it is the optimizer's own count, which plain SGD does not keep.
        """
        optimizer = unwrapped(optimizer)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer is a {type(optimizer).__name__}. Pass a torch or torchvi optimizer.")
        if not isinstance(model, torch.nn.Module | None):
            raise TypeError(f"model is a {type(model).__name__}. Pass the module that holds the constraints.")
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"name is {name!r}. Pass a word such as 'critic'.")
        if name is None and None in self._names:
            name = f"optimizer_{len(self._names)}"
        if name in self._names:
            raise ValueError(f"name {name!r} is taken by another optimizer on this monitor. Give each its own.")
        watcher = Watcher(
            optimizer,
            partial(record, self, name=name),
            lambda step, text: self._write_text(_named("error/bound", name), text, step),
            every=lambda: self.every,
            error=error and function("error", error),
            model=model,
            count_from=None if step is None else count("step", step, 0),
        )
        self._handles += watcher.hooks()
        self._names += (name,)
        return self

    def log(self, tag: str, value: Any, step: int) -> None:
        """Record a number, a ``Diagnosis``, a matplotlib figure, or a ``(channels, height, width)`` image in [0, 1]."""
        if not is_rank_zero():
            return
        self._open()
        if hasattr(value, "__scalars__"):
            self._log_report(tag, value, step)
        elif hasattr(value, "savefig"):
            self._writer.add_figure(tag, value, step)
        elif getattr(value, "ndim", 0) == 3:
            self._writer.add_image(tag, value, step)
        elif tag in self._tags:
            self._writer.add_scalar(tag, float(value), step)
        else:
            add_described_scalar(self._writer, tag, float(value), step)
            self._tags = self._tags | {tag}

    def _log_report(self, tag: str, report: Any, step: int) -> None:
        for name, number in report.__scalars__().items():
            self.log(f"{tag}/{name}", number, step)
        self._write_text(tag, str(report), step)
        if find_spec("matplotlib") and hasattr(self._writer, "add_figure"):
            self._writer.add_figure(f"{tag}/eigenvalues", report.plot(), step)

    def _write_text(self, tag: str, text: str, step: int) -> None:
        if is_rank_zero() and hasattr(self._open(), "add_text"):
            self._writer.add_text(tag, text.replace("\n", "\n\n"), step)

    def _open(self) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(os.fspath(self._target))
        return self._writer

    def flush(self) -> None:
        """Write what has been recorded to disk."""
        if hasattr(self._writer, "flush"):
            self._writer.flush()

    def close(self) -> None:
        """Detach from all optimizers and finish writing."""
        while self._handles:
            self._handles.pop().remove()
        self._names = ()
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


def record(
    monitor: Monitor, step: int, values: dict[str, float], stats: Mapping[str, float], name: str | None = None
) -> None:
    """Write ``values`` by tag, and a method's ``stats``. ``name`` tells its curves from another optimizer's."""
    values = values | {tag: value for stat, value in stats.items() if (tag := stat_tag(stat))}
    for tag, value in values.items():
        monitor.log(_named(tag, name), value, step)
        if tag.startswith("error/") and 0 < value < math.inf:  # a linear axis shows only the first digit gained
            monitor.log(_named(tag.replace("error/", "error/log10_"), name), math.log10(value), step)
    monitor._records += 1
    if monitor._records > max(len(monitor._names), 1):  # by an optimizer's second record, every chart has begun
        monitor._lay_out()


def write_stage(monitor: Monitor, step: int, text: str) -> None:
    monitor._write_text("stage", text, step)


def _named(tag: str, name: str | None) -> str:
    return tag if name is None else f"{tag.removesuffix('/group_0')}/{name}"
