"""The checkpoint format.

Version 1 is torch's ``state`` and ``param_groups``, with a description in place of each group's domain and
regularizer, and beside them:

- ``format_version`` and ``method``
- ``parameters``: each parameter's shape, dtype, domain and regularizer, to refuse a mismatch
- ``settings``: the method's arguments that are not per group
- ``run``: counters and the method's scalars, such as L
- ``noise``: the states of the noise models met inside closures, in the order met
- ``pending``: between ``extrapolation()`` and ``step()``, the points to return to and the module buffers

It holds only tensors and plain Python values, so that ``torch.load(weights_only=True)`` reads it.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._sharding import shard_like
from ...operators import Noise

if TYPE_CHECKING:
    from .base import Optimizer

FORMAT_VERSION = 1
_MAX_NOISES = 16  # a loop that makes a new model for each step must not pile them up
_TERMS = ("domain", "regularizer")
_KEYS = ("state", "param_groups", "method", "parameters", "settings", "run", "noise", "pending")


class NoiseStates:
    """The noise models that closures have used. A loaded state waits until its model turns up."""

    def __init__(self) -> None:
        self._models: list[Noise] = []
        self._waiting: list[dict[str, Any]] = []

    def meet(self, noise: Noise) -> None:
        if not any(noise is model for model in self._models):
            state = self._waiting.pop(0) if self._waiting else None
            if state is not None and noise._calls == 0:  # otherwise its own state_dict has restored it
                noise.set_extra_state(state)
            self._models = [*self._models[1 - _MAX_NOISES :], noise]

    def save(self) -> list[dict[str, Any]]:
        return [model.get_extra_state() for model in self._models] + self._waiting

    def load(self, states: list[dict[str, Any]]) -> None:
        for model, state in zip(self._models, states):
            model.set_extra_state(state)
        self._waiting = list(states[len(self._models) :])

    def __reduce__(self) -> tuple[Any, ...]:
        return NoiseStates, (), {"_waiting": self.save()}


def pack(optimizer: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
    """torch's state dict, completed."""
    for group in packed["param_groups"]:
        group.update({term: _describe(group[term]) for term in _TERMS})
    return packed | {
        "format_version": FORMAT_VERSION,
        "method": type(optimizer).__name__,
        "parameters": [
            {"shape": list(p.shape), "dtype": str(p.dtype)} | {term: _describe(getattr(block, term)) for term in _TERMS}
            for group in optimizer._all_groups()
            for p, block in zip(group.params, group.blocks)
        ],
        "settings": dict(optimizer._settings),
        "run": copy.deepcopy(optimizer._run),
        "noise": optimizer._noises.save(),
        "pending": optimizer._pending(),
    }


def verify(optimizer: Optimizer, saved: dict[str, Any]) -> None:
    """Refuse a checkpoint that does not fit."""
    name, version = type(optimizer).__name__, saved.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format version {version}, and this torchvi reads up to {FORMAT_VERSION}. Upgrade torchvi."
        )
    if version != FORMAT_VERSION or any(key not in saved for key in _KEYS):
        raise ValueError(
            f"state_dict is not a whole torchvi checkpoint (format version {version}). Pass what {name}.state_dict() "
            "returned, or load the model's weights alone."
        )
    if saved["method"] != name:
        raise ValueError(f"state_dict was saved by {saved['method']}, not by {name}. Load it into the same method.")
    groups = optimizer._all_groups()
    sizes = [len(group["params"]) for group in saved["param_groups"]]
    if sizes != [len(group.params) for group in groups]:
        raise ValueError(f"state_dict has parameter groups of sizes {sizes}. Build the optimizer with the same groups.")
    pairs = [pair for group in groups for pair in zip(group.params, group.blocks)]
    for i, ((p, block), entry) in enumerate(zip(pairs, saved["parameters"])):
        if list(p.shape) != entry["shape"]:
            raise ValueError(
                f"state_dict has shape {tuple(entry['shape'])} for parameter {i}, whose shape is {tuple(p.shape)}. "
                "Build the optimizer on the same model."
            )
        for term in _TERMS:
            mine, theirs = getattr(block, term), entry[term]
            if not (theirs is None if mine is None else theirs is not None and mine._matches(theirs)):
                raise ValueError(
                    f"state_dict has the {term} {theirs} for parameter {i}, but the optimizer has {mine}. "
                    f"Build it with the same {term}; you can change that after loading."
                )


def unpack(optimizer: Optimizer, saved: dict[str, Any], previous: list[dict[str, Any]]) -> None:
    """Load what torch did not. ``previous`` is the parameter groups from before torch's part."""
    for group, old in zip(optimizer.param_groups, previous):
        group.update({term: old[term] for term in _TERMS})
    params = [p for group in optimizer.param_groups for p in group["params"]]
    for i, (p, entry) in enumerate(zip(params, saved["parameters"])):
        for key, value in saved["state"].get(i, {}).items():
            if key == "step":
                value = value.to(step_device(p), copy=True)
            elif isinstance(value, Tensor):
                dtype = value.dtype if entry["dtype"] == str(p.dtype) else p.dtype
                value = shard_like(value.to(p.device, dtype, copy=True), p)
            optimizer.state[p][key] = value
    optimizer._settings, optimizer._run = dict(saved["settings"]), copy.deepcopy(saved["run"])
    optimizer._noises.load(saved["noise"])
    optimizer._scratch.clear()
    optimizer._roster.forget(optimizer._scratch)
    optimizer._resume(saved["pending"])


def step_device(p: Tensor) -> torch.device:
    """Where Adam's step count lives: the fused kernel reads it on the device, and the others on the host."""
    return p.device if p.is_cuda else torch.device("cpu")


def _describe(term: Any) -> dict[str, Any] | None:
    return None if term is None else term._describe()
