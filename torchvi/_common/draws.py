"""The global random generators: saving their state cheaply, and seeding streams that are independent of them."""

from __future__ import annotations

import ctypes
import hashlib
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

_TWISTER_BYTES = 625 * 4  # MT19937's 624 words, and its position among them


class Draws:
    """The state of the global generators of torch (on the CPU and on ``devices``), NumPy and Python.

    The current accelerator always counts, since parameters that are offloaded to the CPU do not show it.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.default_generator.get_state()
        self._python = random.getstate()
        self._numpy = _numpy_state()
        self.devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in (*devices, *_accelerator())
            if device != _CPU and hasattr(getattr(torch, device.type, None), "get_rng_state")
        }

    def equals(self, other: Draws) -> bool:
        """Whether nothing was drawn between the two."""
        if self._python != other._python or not self._same_numpy(other) or not torch.equal(self._cpu, other._cpu):
            return False
        return all(map(torch.equal, self.devices.values(), other.devices.values()))

    def restore(self, other: Draws | None) -> None:
        """NumPy's generator is slow to set, so it is left alone if ``other`` shows it to be unused."""
        torch.default_generator.set_state(self._cpu)
        random.setstate(self._python)
        if other is None or not self._same_numpy(other):
            np.random.set_state(self._numpy)
        for device, state in self.devices.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def _same_numpy(self, other: Draws) -> bool:
        return self._numpy is other._numpy or _position(self._numpy) == _position(other._numpy)


_CPU = torch.device("cpu")
_latest: tuple[bytes, Any] = b"", None  # the memory of NumPy's generator when its state was last read, and that state


def _numpy_state() -> Any:
    """Reading the state takes as long as a small field does, so it is read again only if its memory has changed."""
    global _latest
    generator = np.random.get_bit_generator()
    if type(generator) is not np.random.MT19937:
        return np.random.get_state(legacy=False)
    memory = ctypes.string_at(generator.ctypes.state_address, _TWISTER_BYTES)
    known, state = _latest
    if memory != known or state["has_gauss"]:  # a spare normal number is kept outside that memory
        state = np.random.get_state(legacy=False)
        _latest = memory, state
    return state


def _position(state: dict[str, Any]) -> list[Any]:
    return [state["has_gauss"], *(v.tobytes() if isinstance(v, np.ndarray) else v for v in state["state"].values())]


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
