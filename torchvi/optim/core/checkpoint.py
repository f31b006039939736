"""The checkpoint format.

A checkpoint is torch's ``state`` and ``param_groups``, with a description in place of each group's domain and
regularizer, and a record of:

- ``format_version`` and ``method``
- ``parameters``: each parameter's shape, dtype, domain and regularizer, to refuse a mismatch
- ``settings``: the method's arguments that are not per group
- ``run``: counters and the method's scalars, such as L, and the averages of BatchNorm's statistics. An entry that an
  older release did not write takes its default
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

import copy
import io
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._stacks import is_sharded, shard_like, whole
from ...domains.block import Block
from ...operators import Noise
from .group import Group, State

FORMAT_VERSION = 2
_MAX_NOISES = 16  # a loop that makes a new model for each step must not pile them up
_TERMS = ("domain", "regularizer")
_SUMMARY = ("format_version", "method", "parameters")
_RECORD = (*_SUMMARY, "settings", "run", "noise", "pending", "held")
_KEY = "torchvi"

_Record = TypeVar("_Record")

InitialState = dict[str, Callable[[Tensor], Any]]
"""The entries that a parameter's state can come to hold, each with a function that makes it from the parameter."""


@dataclass
class Contents:
    """The entries of the record that an optimizer fills in, and gets back."""

    settings: dict[str, Any]
    run: dict[str, Any]
    pending: dict[str, Any] | None = None


@dataclass
class Empty:
    """The settings or the progress of a method that has none."""


def restored(kind: type[_Record], saved: dict[str, Any]) -> _Record:
    """A dataclass from the entries of ``saved`` that are its fields. An older checkpoint may lack some."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: copy.deepcopy(saved[name]) for name in names if name in saved})


class NoiseStates:
    """The noise models that closures have used. A loaded state waits until its model turns up."""

    def __init__(self) -> None:
        self._models: list[Noise] = []
        self._waiting: list[dict[str, Any]] = []

    def meet(self, noise: Noise) -> None:
        if any(noise is model for model in self._models):
            return
        if self._waiting:
            state = self._waiting.pop(0)
            if noise.get_extra_state()["calls"] == 0:  # otherwise its own state_dict has restored it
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


class Checkpoints:
    """Writes and reads one optimizer's checkpoints."""

    def __init__(self) -> None:
        self.noises = NoiseStates()
        self._read: dict[str, Any] = {}  # the record, between ``read`` and ``unpack``

    def pack(
        self,
        packed: dict[str, Any],
        method: str,
        groups: list[Group],
        contents: Contents,
        initial_state: Callable[[Group], InitialState],
    ) -> dict[str, Any]:
        """torch's state dict, completed."""
        record: dict[str, Any] = {"format_version": FORMAT_VERSION, "method": method, "parameters": [], "held": []}
        record |= vars(contents) | {"noise": self.noises.save()}
        state = dict(packed["state"])
        members = ((group, p, block) for group in groups for p, block in zip(group.params, group.blocks))
        for i, (group, p, block) in enumerate(members):
            record["parameters"].append({"shape": _shape(p), "dtype": str(p.dtype)} | block.describe())
            entries = state.pop(i, {})
            record["held"].append(_dtypes(entries))
            if entries or (p.requires_grad and not is_lazy(p)):
                missing = {name: make(p) for name, make in initial_state(group).items() if name not in entries}
                # torch's helpers refuse a parameter whose state has no tensor, so each gets this one.
                state[i] = entries | missing | {_KEY: torch.full((1,), FORMAT_VERSION, device=p.device)}
        for options in packed["param_groups"]:
            options.update(Block(options["domain"], options["regularizer"]).describe())
        buffer = io.BytesIO()
        torch.save(record, buffer)
        packed["param_groups"][0][_KEY] = buffer.getvalue()
        return packed | {"state": state} | {key: record[key] for key in _SUMMARY}

    def read(self, saved: dict[str, Any], method: str, groups: list[Group]) -> dict[str, Any]:
        """Check a checkpoint of any version, keep its record, and return the part that torch is to load.

        That leaves out the state, since torch would share its tensors, and round an average to its parameter's dtype.
        """
        record = _record(saved, method)
        if record["method"] != method:
            raise ValueError(
                f"state_dict was saved by {record['method']}, not by {method}. Load it into the same method."
            )
        self._read = record | {"state": _state(saved, record, groups)}
        options = [{key: value for key, value in theirs.items() if key != _KEY} for theirs in saved["param_groups"]]
        return saved | {"state": {}, "param_groups": options}

    def unpack(self, param_groups: list[dict[str, Any]], groups: list[Group], state: State) -> Contents:
        """Finish the load that ``read`` began, once torch has replaced ``param_groups``."""
        record = self._read
        self._read = {}
        for options, group in zip(param_groups, groups):  # the user's own objects, which they may edit later
            options.update({term: group.options[term] for term in _TERMS})
        state.update(record["state"])
        self.noises.load(record["noise"])
        return Contents(record["settings"], record["run"], record["pending"])


def _state(saved: dict[str, Any], record: dict[str, Any], groups: list[Group]) -> State:
    """Copies of the saved state, by parameter. A checkpoint that does not fit the ``groups`` is refused."""
    sizes = [len(group["params"]) for group in saved["param_groups"]]
    if sizes != [len(group.params) for group in groups]:
        raise ValueError(f"state_dict has parameter groups of sizes {sizes}. Build the optimizer with the same groups.")
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    members = [member for group in groups for member in zip(group.params, group.blocks)]
    state = {}
    for i, ((p, block), entry, held) in enumerate(zip(members, record["parameters"], record["held"])):
        _check_parameter(i, p, block, entry)
        # torch.distributed.checkpoint puts the values that are not tensors under the key's text.
        entries = saved["state"].get(keys[i], {}) | saved["state"].get(str(keys[i]), {})
        missing = [name for name in held if name not in entries]
        if missing:
            raise ValueError(
                f"state_dict lacks {missing} for parameter {i}. torch.distributed.checkpoint loads only what the new "
                "optimizer expects: build that with the same average and amsgrad, and unfreeze the parameter to load."
            )
        converted = entry["dtype"] != str(p.dtype)
        state[p] = {name: _placed(name, entries[name], dtype, p, converted) for name, dtype in held.items()}
    taken = set(map(str, keys))
    return state | {key: value for key, value in saved["state"].items() if str(key) not in taken}


def _record(saved: dict[str, Any], method: str) -> dict[str, Any]:
    packed = (saved.get("param_groups") or [{}])[0].get(_KEY)
    record: dict[str, Any] = dict(saved)
    if packed:
        record = torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True)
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
    if entry["shape"] not in (None, _shape(p)):
        raise ValueError(
            f"state_dict has shape {entry['shape']} for parameter {i}, whose shape is {_shape(p)}. "
            "Build the optimizer on the same model."
        )
    term = block.mismatch(entry)
    if term:
        raise ValueError(
            f"state_dict has the {term} {entry[term]} for parameter {i}, but the optimizer has {getattr(block, term)}. "
            f"Build it with the same {term}; you can change that after loading."
        )


def _shape(p: Tensor) -> list[int] | None:
    """A lazy parameter has no shape yet."""
    return None if is_lazy(p) else list(p.shape)


def _dtypes(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: getattr(value, "dtype", None) for name, value in entries.items()}


def _placed(name: str, value: Any, dtype: Any, p: Tensor, converted: bool) -> Any:
    """A copy of a state's entry, laid out for ``p``. It follows a parameter that was ``converted`` to another dtype."""
    if not isinstance(value, Tensor):
        return value
    if name == "step":
        return value.to("cpu", copy=True)
    if is_sharded(value) and not is_sharded(p):
        value = whole(value)
    value = value.to(p.device, p.dtype if converted and value.is_floating_point() else dtype, copy=True)
    return shard_like(value, p) if value.shape == p.shape else value
