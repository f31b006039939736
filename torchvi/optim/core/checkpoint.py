"""The checkpoint format.

A checkpoint is torch's ``state`` and ``param_groups``, with a description in place of each group's domain and
regularizer, and a record of:

- ``format_version`` and ``method``
- ``parameters``: each parameter's shape, dtype, domain and regularizer, to refuse a mismatch
- ``settings``: the method's arguments that are not per group
- ``run``: counters and the method's scalars, such as L
- ``noise``: the states of the noise models met inside closures, in the order met
- ``pending``: between ``extrapolation()`` and ``step()``, the points to return to and the module buffers
- ``held``: for each parameter, the names and dtypes of the entries that its state really holds

``torch.distributed.checkpoint`` loads only the keys that a new optimizer's ``state_dict()`` has, and its helpers keep
only ``state`` and ``param_groups``. So version 2 has the same keys at every stage of a run. An entry of the state that
does not exist yet is saved as zeros, and the record is packed into one ``bytes`` value, ``param_groups[0]["torchvi"]``.
Its first three items are repeated at the top level.

Version 1 had the whole record at the top level, with no ``held``. Both hold only tensors and plain Python values, so
that ``torch.load(weights_only=True)`` reads them.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._stacks import is_sharded, shard_like
from ...domains.block import Block
from ...operators import Noise
from .group import Group

FORMAT_VERSION = 2
_MAX_NOISES = 16  # a loop that makes a new model for each step must not pile them up
_TERMS = ("domain", "regularizer")
_SUMMARY = ("format_version", "method", "parameters")
_RECORD = (*_SUMMARY, "settings", "run", "noise", "pending", "held")
_KEY = "torchvi"

Blanks = Callable[[Group, Tensor], dict[str, Callable[[Tensor], Any]]]
"""The entries that a parameter's state can come to hold, each with a function that makes a stand-in for it."""


class NoiseStates:
    """The noise models that closures have used. A loaded state waits until its model turns up."""

    def __init__(self) -> None:
        self._models: list[Noise] = []
        self._waiting: list[dict[str, Any]] = []

    def meet(self, noise: Noise) -> None:
        if not any(noise is model for model in self._models):
            state = self._waiting.pop(0) if self._waiting else None
            if (
                state is not None and noise.get_extra_state()["calls"] == 0
            ):  # otherwise its own state_dict has restored it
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


def pack(packed: dict[str, Any], groups: list[Group], record: dict[str, Any], blanks: Blanks) -> dict[str, Any]:
    """torch's state dict, completed. ``record`` has the entries that only the optimizer knows."""
    record, state = record | {"format_version": FORMAT_VERSION, "parameters": [], "held": []}, dict(packed["state"])
    members = ((group, p, block) for group in groups for p, block in zip(group.params, group.blocks))
    for i, (group, p, block) in enumerate(members):
        record["parameters"].append({"shape": list(p.shape), "dtype": str(p.dtype)} | block.describe())
        entries = state.pop(i, {})
        record["held"].append(_dtypes(entries))
        if entries or p.requires_grad:
            missing = {name: make(p) for name, make in blanks(group, p).items() if name not in entries}
            # torch's helpers refuse a parameter whose state has no tensor, so each gets this one.
            state[i] = entries | missing | {_KEY: torch.full((1,), FORMAT_VERSION, device=p.device)}
    for options in packed["param_groups"]:
        options.update(Block(options["domain"], options["regularizer"]).describe())
    torch.save(record, buffer := io.BytesIO())
    packed["param_groups"][0][_KEY] = buffer.getvalue()
    return packed | {"state": state} | {key: record[key] for key in _SUMMARY}


def read(saved: dict[str, Any], method: str, groups: list[Group]) -> dict[str, Any]:
    """The record of a checkpoint of any version, with each parameter's ``state``. One that does not fit is refused."""
    record = _record(saved, method)
    if record["method"] != method:
        raise ValueError(f"state_dict was saved by {record['method']}, not by {method}. Load it into the same method.")
    sizes = [len(group["params"]) for group in saved["param_groups"]]
    if sizes != [len(group.params) for group in groups]:
        raise ValueError(f"state_dict has parameter groups of sizes {sizes}. Build the optimizer with the same groups.")
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    pairs, states = [pair for group in groups for pair in zip(group.params, group.blocks)], {}
    for i, ((p, block), entry, held) in enumerate(zip(pairs, record["parameters"], record["held"])):
        _check_parameter(i, p, block, entry)
        # torch.distributed.checkpoint puts the values that are not tensors under the key's text.
        entries = saved["state"].get(keys[i], {}) | saved["state"].get(str(keys[i]), {})
        if missing := [name for name in held if name not in entries]:
            raise ValueError(
                f"state_dict lacks {missing} for parameter {i}. torch.distributed.checkpoint loads only what the new "
                "optimizer expects: build that with the same average and amsgrad, and unfreeze the parameter to load."
            )
        converted = entry["dtype"] != str(p.dtype)
        states[p] = {name: _placed(name, entries[name], dtype, p, converted) for name, dtype in held.items()}
    taken = set(map(str, keys))
    return record | {"state": states | {key: value for key, value in saved["state"].items() if str(key) not in taken}}


def for_torch(saved: dict[str, Any]) -> dict[str, Any]:
    """The part that torch is to load. It would share the state's tensors, and round an average to its parameter's."""
    options = [{key: value for key, value in theirs.items() if key != _KEY} for theirs in saved["param_groups"]]
    return saved | {"state": {}, "param_groups": options}


def keep_terms(loaded: list[dict[str, Any]], groups: list[Group]) -> None:
    """Put the user's own domain and regularizer objects, which they may edit later, in place of their descriptions."""
    for options, group in zip(loaded, groups):
        options.update({term: group.options[term] for term in _TERMS})


def _record(saved: dict[str, Any], method: str) -> dict[str, Any]:
    packed = (saved.get("param_groups") or [{}])[0].get(_KEY)
    record = torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True) if packed else dict(saved)
    if "method" in saved:
        record |= {key: saved.get(key) for key in _SUMMARY}
    version = record.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"state_dict has format version {version}, and this torchvi reads up to {FORMAT_VERSION}. Upgrade torchvi."
        )
    if version == 1 and "state" in saved:
        record["held"] = [_dtypes(saved["state"].get(i, {})) for i in range(len(saved.get("parameters", ())))]
    if version not in (1, FORMAT_VERSION) or "state" not in saved or any(key not in record for key in _RECORD):
        raise ValueError(
            f"state_dict is not a whole torchvi checkpoint (format version {version}). Pass what {method}.state_dict() "
            "returned, or load the model's weights alone. With torch's helpers, leave flatten_optimizer_state_dict off."
        )
    return record


def _check_parameter(i: int, p: Tensor, block: Block, entry: dict[str, Any]) -> None:
    if list(p.shape) != entry["shape"]:
        raise ValueError(
            f"state_dict has shape {tuple(entry['shape'])} for parameter {i}, whose shape is {tuple(p.shape)}. "
            "Build the optimizer on the same model."
        )
    if term := block.mismatch(entry):
        raise ValueError(
            f"state_dict has the {term} {entry[term]} for parameter {i}, but the optimizer has {getattr(block, term)}. "
            f"Build it with the same {term}; you can change that after loading."
        )


def _dtypes(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(value, "dtype", None) for name, value in entries.items()}


def _placed(name: str, value: Any, dtype: Any, p: Tensor, converted: bool) -> Any:
    """A copy of a state's entry, laid out for ``p``. It follows a parameter that was ``converted`` to another dtype."""
    if not isinstance(value, Tensor):
        return value
    if name == "step":
        return value.to("cpu", copy=True)
    if is_sharded(value) and not is_sharded(p):
        value = value.full_tensor()  # type: ignore[attr-defined]
    value = value.to(p.device, p.dtype if converted and value.is_floating_point() else dtype, copy=True)
    return shard_like(value, p) if value.shape == p.shape else value
