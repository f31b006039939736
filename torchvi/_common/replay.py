"""Makes repeated evaluations alike: the same random draws, and the same module buffers."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Draws:
    """The state of the global generators of torch (on the CPU and on ``devices``), NumPy and Python.

    The current accelerator always counts, since parameters that are offloaded to the CPU do not show it.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.get_rng_state()
        self._python = random.getstate()
        self._numpy: Any = np.random.get_state(legacy=False)
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in {*devices, *_accelerator()}
            if device.type != "cpu"
            if hasattr(getattr(torch, device.type, None), "get_rng_state")
        }

    def equals(self, other: Draws) -> bool:
        """Whether nothing was drawn between the two."""
        mine, theirs = ([draws._cpu, *draws._devices.values()] for draws in (self, other))
        same = self._python == other._python and _position(self._numpy) == _position(other._numpy)
        return same and all(map(torch.equal, mine, theirs))

    def restore(self, other: Draws | None) -> None:
        """NumPy's generator is slow to set, so it is left alone if ``other`` shows it to be unused."""
        torch.set_rng_state(self._cpu)
        random.setstate(self._python)
        if other is None or _position(other._numpy) != _position(self._numpy):
            np.random.set_state(self._numpy)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


def _position(state: dict[str, Any]) -> list[Any]:
    return [state["has_gauss"], *(v.tobytes() if isinstance(v, np.ndarray) else v for v in state["state"].values())]


def _accelerator() -> list[torch.device]:
    """The accelerator in use. Asking one that nothing has used yet would start it."""
    for name in ("cuda", "xpu"):
        module = getattr(torch, name)
        if module.is_initialized():
            return [torch.device(name, module.current_device())]
    return []


_journal: ContextVar[list[tuple[Tensor, Tensor | None, Tensor]] | None] = ContextVar("torchvi_journal", default=None)


@contextmanager
def journal() -> Iterator[None]:
    """Within this block ``Buffers`` also undoes what was done through ``overwrite``, in any module."""
    token = _journal.set([]) if _journal.get() is None else None
    try:
        yield
    finally:
        if token is not None:
            _journal.reset(token)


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
        fits = values is not None and len(values) == len(self._places)
        self.values = [x.detach().clone() for x in (values or () if fits else (place[2] for place in self._places))]

    def restore(self) -> None:
        """Put the buffers back. One that was resized since is a cache, and is left as it is."""
        if self._entries is not None:  # undoing is recorded too, so that a later state can be restored after this one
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
    """The buffers of ``modules`` and, given ``devices``, the random state on them."""

    def __init__(self, modules: Iterable[nn.Module], devices: Iterable[torch.device] | None) -> None:
        self.buffers = Buffers(modules)
        self._draws = None if devices is None else Draws(devices)

    def restore(self, other: Moment | None = None) -> None:
        """``other`` is a moment on the far side of all draws since, which saves time."""
        if self._draws is not None:
            self._draws.restore(other._draws if other else None)
        self.buffers.restore()
