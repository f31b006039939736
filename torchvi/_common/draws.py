"""The global random generators: saving their state cheaply, and seeding streams that are independent of them."""

from __future__ import annotations

import ctypes
import hashlib
import random
import sys
from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

_CPU = torch.device("cpu")


class Draws:
    """The state of the global generators of torch (on the CPU and on ``devices``), NumPy and Python.

    The current accelerator always counts, since parameters that are offloaded to the CPU do not show it.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.default_generator.get_state()
        self._python = _PYTHON.state()
        self._numpy = _NUMPY.state()
        self.devices = {}
        for device in (*devices, *_accelerator()):
            if device != _CPU and hasattr(getattr(torch, device.type, None), "get_rng_state"):
                self.devices[device] = torch.get_device_module(device).get_rng_state(device)

    def equals(self, other: Draws) -> bool:
        """Whether nothing was drawn between the two."""
        if not (self._same_python(other) and self._same_numpy(other)):
            return False
        same = _bytes(self._cpu) == _bytes(other._cpu)
        return same and all(map(torch.equal, self.devices.values(), other.devices.values()))

    def restore(self, other: Draws | None) -> None:
        """Generators that are slow to set are left alone if ``other`` shows them to be unused."""
        torch.default_generator.set_state(self._cpu)
        if other is None or not self._same_python(other):
            random.setstate(self._python)
        if other is None or not self._same_numpy(other):
            np.random.set_state(self._numpy)
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def _same_python(self, other: Draws) -> bool:
        return self._python is other._python or self._python == other._python

    def _same_numpy(self, other: Draws) -> bool:
        return self._numpy is other._numpy or _position(self._numpy) == _position(other._numpy)


def _bytes(state: torch.Tensor) -> bytes:
    """Comparing these takes a fifth of the time of ``torch.equal``."""
    return ctypes.string_at(state.data_ptr(), state.numel())


def _position(state: dict[str, Any]) -> list[Any]:
    return [state["has_gauss"], *(v.tobytes() if isinstance(v, np.ndarray) else v for v in state["state"].values())]


# Asking NumPy or Python for its state takes as long as a small field does. A copy of the generator's memory takes a
# hundredth of that, so the state is asked for again only once the memory has changed.


class _NumPyState:
    _BYTES = 625 * 4  # MT19937's 624 words, and its position among them

    def __init__(self) -> None:
        self._generator: Any = None
        self._latest: tuple[bytes, Any] = b"", None

    def state(self) -> Any:
        generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
        if type(generator) is not np.random.MT19937:
            return np.random.get_state(legacy=False)
        if generator is not self._generator:
            self._memory = (ctypes.c_char * self._BYTES).from_address(generator.ctypes.state_address)
            self._generator = generator
        memory = self._memory.raw
        known, state = self._latest
        if memory != known or state["has_gauss"]:  # a spare normal number is kept outside that memory
            state = np.random.get_state(legacy=False)
            self._latest = memory, state
        return state


class _PythonState:
    """In CPython the words lie in the generator object itself. Where they are not found there, it is always asked."""

    def __init__(self) -> None:
        self._generator: Any = random.getstate.__self__  # type: ignore[attr-defined]
        self._latest: tuple[Any, Any] = None, None
        self._memory = None
        if sys.implementation.name == "cpython":
            size = random.Random.__mro__[1].__basicsize__ - object.__basicsize__
            memory = (ctypes.c_char * size).from_address(id(self._generator) + object.__basicsize__)
            *words, position = random.getstate()[1]
            if array("I", [position, *words]).tobytes() in memory.raw:
                self._memory = memory

    def state(self) -> Any:
        if self._memory is None:
            return random.getstate()
        memory = self._memory.raw, self._generator.gauss_next
        known, state = self._latest
        if memory != known:
            state = random.getstate()
            self._latest = memory, state
        return state


_NUMPY = _NumPyState()
_PYTHON = _PythonState()


def _accelerator() -> list[torch.device]:
    """The accelerator in use. Asking one that nothing has used yet would start it."""
    if torch.cuda.is_initialized():
        return [torch.device("cuda", torch.cuda.current_device())]
    return [torch.device("xpu", torch.xpu.current_device())] if torch.xpu.is_initialized() else []


def derived_seed(*keys: object) -> int:
    """A seed whose stream is unrelated to that of any other ``keys``, and to ``torch.manual_seed`` of any of them."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest(), "little")


@contextmanager
def draws_kept(devices: Iterable[torch.device], seed: int | None = None) -> Iterator[None]:
    """Put the global generators back after the block. With a ``seed``, the block starts them from it."""
    before = Draws(devices)
    try:
        if seed is not None:
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(derived_seed("numpy", seed) % 2**32)  # torch has the same generator
            for device in before.devices:
                module = torch.get_device_module(device)
                with module.device(device) if hasattr(module, "device") else nullcontext():
                    (module.manual_seed if hasattr(module, "manual_seed") else module.manual_seed_all)(seed)
        yield
    finally:
        before.restore(None)
