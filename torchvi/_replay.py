"""Makes the evaluations of one step alike: the same random draws, and the same module buffers."""

from __future__ import annotations

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Draws:
    """The state of the global generators of torch (on the CPU and on ``devices``), NumPy and Python."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu, self._python = torch.get_rng_state(), random.getstate()
        self._numpy: Any = np.random.get_state(legacy=False)
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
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


def buffers_of(modules: list[nn.Module]) -> list[Tensor]:
    return [buffer for module in modules for buffer in module.buffers() if not nn.parameter.is_lazy(buffer)]


def save_buffers(modules: list[nn.Module]) -> list[Tensor]:
    return [buffer.detach().clone() for buffer in buffers_of(modules)]


def restore_buffers(modules: list[nn.Module], saved: list[Tensor]) -> None:
    """Put buffers back. A module that has added or resized one since cannot be rewound, and is left as it is."""
    buffers = buffers_of(modules) if saved else []
    if len(buffers) == len(saved):
        for buffer, value in zip(buffers, saved):
            if buffer.shape == value.shape:
                buffer.copy_(value)
