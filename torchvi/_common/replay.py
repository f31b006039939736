"""Makes repeated evaluations alike: the same random draws, and the same module buffers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from .draws import Draws

_journal: ContextVar[list[tuple[Tensor, Tensor | None, Tensor]] | None] = ContextVar("torchvi_journal", default=None)


class journal:
    """Within this block ``Buffers`` also undoes what was done through ``overwrite``, in any module."""

    def __enter__(self) -> None:
        self._token = _journal.set([]) if _journal.get() is None else None

    def __exit__(self, *exception: object) -> None:
        if self._token is not None:
            _journal.reset(self._token)


def overwrite(buffer: Tensor, rows: Tensor | None, values: Tensor) -> None:
    """Write to ``rows`` of ``buffer``, or to all of it, in a way that can be undone without a copy of the rest."""
    entries = None if torch.compiler.is_compiling() else _journal.get()
    if entries is not None:
        entries.append((buffer, rows, buffer.clone() if rows is None else buffer[rows]))
    if rows is None:
        buffer.copy_(values)
    else:
        buffer.index_copy_(0, rows, values)


class Buffers:
    """The buffers of ``modules`` as they are now, or with the ``values`` that a checkpoint held for them.

    Inside a ``journal``, a module whose ``_journaled`` is true is not copied: it writes only through ``overwrite``.
    """

    _entries: list[Any] | None = None

    def __init__(self, modules: Iterable[nn.Module], values: list[Tensor] | None = None) -> None:
        self._places: list[tuple[nn.Module, str, Tensor]] = []
        self._entries = _journal.get()
        self._mark = len(self._entries or ())
        for root in modules:
            owners = [module for module in root.modules() if module._buffers]
            owners = owners if self._entries is None else [m for m in owners if not vars(m).get("_journaled")]
            self._places += [
                (module, name, buffer)
                for module in owners
                for name, buffer in module._buffers.items()
                if buffer is not None and not nn.parameter.is_lazy(buffer)
            ]
        if values is None or len(values) != len(self._places):
            values = [buffer for _, _, buffer in self._places]
        self.values = [x.detach().clone() for x in values]

    def restore(self) -> None:
        """Put the buffers back. One that was resized since is a cache, and is left as it is."""
        if self._entries:  # undoing is recorded too, so that a later state can be restored after this one
            for entry in reversed(self._entries[self._mark :]):
                overwrite(*entry)
            self._mark = len(self._entries)
        for (module, name, buffer), value in zip(self._places, self.values):
            current = module._buffers.get(name)
            if current is None or not (current.shape == buffer.shape == value.shape and current.dtype == buffer.dtype):
                continue
            module._buffers[name] = buffer  # a tensor assigned since may be the user's own, and is never written to
            if _may_have_changed(buffer, value):
                buffer.data.copy_(value)  # through .data, so that a graph which has saved the buffer stays valid


def _may_have_changed(buffer: Tensor, value: Tensor) -> bool:
    """False for a buffer that cannot be written. A comparison would stall any device but the CPU."""
    if buffer.is_inference() or buffer.layout != torch.strided:
        return False
    if any(stride == 0 and size > 1 for stride, size in zip(buffer.stride(), buffer.shape)):
        return False
    return not (type(buffer) is Tensor and buffer.is_cpu and value.is_cpu and torch.equal(buffer, value))


@contextmanager
def buffers_kept(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Evaluate without advancing BatchNorm statistics and their like."""
    with journal():
        saved = Buffers(modules)
        try:
            yield
        finally:
            saved.restore()


class Moment:
    """The buffers of ``modules``, and the random state on ``devices``."""

    def __init__(self, modules: Iterable[nn.Module], devices: Iterable[torch.device]) -> None:
        self._buffers = Buffers(modules)
        self._draws = Draws(devices)

    def restore(self) -> None:
        self._draws.restore(None)
        self._buffers.restore()
