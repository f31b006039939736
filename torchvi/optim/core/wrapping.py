"""The base of the optimizers that drive others.

A checkpoint has the form of torch's: the inner optimizers' ``state`` and ``param_groups``, joined. The wrapper's own
numbers are packed into the first group, as one ``bytes`` value under a key that counts the wrappers within it.
"""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ... import _stacks as stacks
from ..._common.inputs import function
from .adapter import Adapter, original
from .checkpoint import FORMAT_VERSION, Contents
from .evaluator import Closure
from .optimizer import Counts, Optimizer


class Wrapping(Optimizer):
    """A subclass writes ``_drive``. The groups are the inner optimizers' own dicts, so a scheduler reaches them."""

    _BUFFERS: tuple[str, ...] = ()  # the wrapper's own entries in a parameter's ``state``

    def __init__(self, inner: list[Optimizer]) -> None:
        self._inner = inner
        self._counts = Counts()
        first, *others = (original(own).defaults for own in inner)
        defaults = {name: value for name, value in first.items() if all(name in other for other in others)}
        torch.optim.Optimizer.__setstate__(self, {"defaults": defaults, "state": defaultdict(dict)})
        for p in self._params():  # torch.distributed.checkpoint fills an empty state by taking a false step
            self.state[p] = {}

    def _drive(self, closure: Closure | None, scaler: Any) -> tuple[Any, bool]:
        """Take a step with the inner optimizers. Return the closure's first result, and whether they moved."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """The attributes that a checkpoint restores."""
        raise NotImplementedError

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return [options for own in self._inner for options in original(own).param_groups]

    def _leaves(self) -> list[Optimizer]:
        for own in self._inner:
            if isinstance(own, Adapter):
                own.follow()
        return [leaf for own in self._inner for leaf in own._leaves()]

    def _params(self) -> list[Tensor]:
        return [p for options in self.param_groups for p in options["params"]]

    def step(self, closure: Closure | None = None, *, scaler: Any = None) -> Any:
        """Take one step, and return the closure's first result. ``scaler`` is as for the other optimizers."""
        return self._take_step(closure, scaler)

    @torch._disable_dynamo
    def _take_step(self, closure: Closure | None, scaler: Any) -> Any:
        if closure is not None:
            function("closure", closure)
            stacks.check_closure(self, self._clears_gradients())
        with stacks.calling_scaler(self, scaler) as caller:
            scaler = scaler or caller
            if scaler is not None and scaler.is_enabled() and stacks.Unscaler(scaler, self, strict=True).is_done():
                raise RuntimeError(
                    f"scaler.unscale_() was called on this {type(self).__name__}, whose optimizers would unscale "
                    "again. Call optimizer.unscale_() inside the closure instead."
                )
            result, moved = self._drive(closure, scaler)
        self._counts.steps += moved
        self._counts.skipped += not moved
        return result

    def _clears_gradients(self) -> bool:
        return any(own._clears_gradients() for own in self._inner)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        unscaled = any(leaf._holds_unscaled_field() for leaf in self._leaves())
        return stacks.handles_scale(self, needed=self._clears_gradients() or unscaled)

    def unscale_(self) -> None:
        """Inside a closure given to ``step(closure, scaler=...)``, unscale the gradients now, so as to clip them."""
        leaves = self._leaves()
        next((leaf for leaf in leaves if leaf._evaluator is not None), leaves[0]).unscale_()

    @property
    def stats(self) -> dict[str, float]:
        """Its own ``steps`` and ``skipped``, its optimizers' evaluations together, and their other numbers.

        A name that several of them have is followed by each one's index.
        """
        inner = [own.stats for own in self._inner]
        stats: dict[str, float] = {"steps": self._counts.steps, "evaluations": 0, "skipped": self._counts.skipped}
        for index, own in enumerate(inner):
            for name, value in own.items():
                if name in ("evaluations", "samples"):
                    stats[name] = stats.get(name, 0) + value
                elif name not in ("steps", "skipped"):
                    stats[name if sum(name in other for other in inner) == 1 else f"{name}/{index}"] = value
        return stats

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the inner optimizers' averages into the parameters, for the length of a ``with`` block."""
        averaging = [leaf for leaf in self._leaves() if leaf._average.enabled]
        if not averaging:
            raise RuntimeError(f"This {type(self).__name__} keeps no average. Build its optimizers with average=True.")
        with ExitStack() as stack:
            for leaf in averaging:
                stack.enter_context(leaf.averaged())
            yield

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the inner optimizer, if there is only one."""
        if len(self._inner) > 1:
            raise ValueError("param_group could belong to any of the optimizers. Add it to one of them yourself.")
        original(self._inner[0]).add_param_group(param_group)

    def _key(self) -> str:
        return "torchvi" + "_wrapper" * self._depth()

    def _depth(self) -> int:
        return 1 + max((own._depth() for own in self._inner if isinstance(own, Wrapping)), default=0)

    def _entry(self, name: str) -> str:
        """The name in a checkpoint of an entry of ``state``, which a wrapper within this one may have too."""
        return f"{name}_{self._depth()}"

    def state_dict(self) -> dict[str, Any]:
        """All that resuming needs, the inner optimizers' part included."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        state: dict[Any, Any] = {}
        groups: list[dict[str, Any]] = []
        for own in self._inner:
            saved = original(own).state_dict()
            offset = sum(len(options["params"]) for options in groups)
            state |= {key + offset: dict(entries) for key, entries in saved["state"].items() if isinstance(key, int)}
            groups += [
                options | {"params": [key + offset for key in options["params"]]} for options in saved["param_groups"]
            ]
        params = self._params()
        held = [[name for name in self._BUFFERS if name in self.state.get(p, ())] for p in params]
        for index, p in enumerate(params):
            for name in self._BUFFERS if not torch.nn.parameter.is_lazy(p) else ():
                state.setdefault(index, {})[self._entry(name)] = self.state.get(p, {}).get(name, p.detach())
        summary = {"format_version": FORMAT_VERSION, "method": type(self).__name__}
        record = summary | {"arguments": self._arguments(), "counts": vars(self._counts), "held": held}
        record["inner"] = [type(original(own)).__name__ for own in self._inner]
        record["entries"] = [list(state.get(index, ())) for index in range(len(params))]
        record["adapters"] = [_adapter_record(own) for own in self._inner]
        buffer = io.BytesIO()
        torch.save(record, buffer)
        groups[0][self._key()] = buffer.getvalue()
        packed = {"state": state, "param_groups": groups} | summary
        for after in self._optimizer_state_dict_post_hooks.values():
            packed = after(self, packed) or packed
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict``. One that is newer or does not fit is refused, and nothing changes."""
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        record = self._record(state_dict)
        keys = [key for options in state_dict["param_groups"] for key in options["params"]]
        entries = [state_dict["state"].get(key, {}) | state_dict["state"].get(str(key), {}) for key in keys]
        for index, (names, own) in enumerate(zip(record["entries"], entries)):
            if not own.keys() >= set(names):
                raise ValueError(
                    f"state_dict lacks some of {names} for parameter {index}. torch.distributed.checkpoint loads only "
                    "what the new optimizer has: take one step with it first."
                )
        buffers = [{name: own.pop(self._entry(name), None) for name in self._BUFFERS} for own in entries]
        groups = [
            {key: x for key, x in options.items() if key != self._key()} for options in state_dict["param_groups"]
        ]
        self._load_inner(groups, entries)
        for own, saved in zip(self._inner, record["adapters"]):
            if saved is not None:
                own._counts = Counts(**saved["counts"])
                own._checkpoints.noises.load(saved["noise"])
        self.state.clear()
        for p, names, saved in zip(self._params(), record["held"], buffers):
            self.state[p] = {name: stacks.shard_like(saved[name].to(p.device, p.dtype, copy=True), p) for name in names}
        self._load(Contents(record["arguments"], record["counts"]))
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _load_inner(self, groups: list[dict[str, Any]], entries: list[dict[str, Any]]) -> None:
        """Give each optimizer its part. If one refuses, those before it are put back."""
        loaded = []
        try:
            for own in map(original, self._inner):
                part = []
                size = 0
                for options in groups[: len(own.param_groups)]:
                    part.append(options | {"params": list(range(size, size + len(options["params"])))})
                    size += len(options["params"])
                state = {index: _copied(saved) for index, saved in enumerate(entries[:size]) if saved}
                before = own.state_dict()
                own.load_state_dict({"state": state, "param_groups": part})
                loaded.append((own, before))
                groups = groups[len(part) :]
                entries = entries[size:]
        except Exception:
            for own, before in loaded:
                own.load_state_dict(before)
            raise

    def _record(self, saved: dict[str, Any]) -> dict[str, Any]:
        method = type(self).__name__
        packed = (saved.get("param_groups") or [{}])[0].get(self._key())
        if not packed or "state" not in saved or ("method" in saved) != ("format_version" in saved):
            raise ValueError(
                f"state_dict is not a whole checkpoint of this {method}. Pass what its state_dict() returned. Load an "
                "inner optimizer's checkpoint into that optimizer."
            )
        record: dict[str, Any] = torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True)
        record |= {key: saved[key] for key in ("format_version", "method") if key in saved}
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(f"state_dict has format version {record['format_version']}. Upgrade torchvi.")
        inner = [type(original(own)).__name__ for own in self._inner]
        if record["method"] != method or record["inner"] != inner:
            raise ValueError(
                f"state_dict was saved by {record['method']} over {record['inner']}, not by {method} over {inner}. "
                "Load it into the same methods."
            )
        sizes = [len(options["params"]) for options in saved["param_groups"]]
        if sizes != [len(options["params"]) for options in self.param_groups]:
            raise ValueError(f"state_dict has parameter groups of sizes {sizes}. Build it with the same groups.")
        return record

    def _save(self) -> Contents:
        return Contents(self._arguments(), dict(vars(self._counts)))

    def _load(self, contents: Contents) -> None:
        for name, value in contents.settings.items():
            setattr(self, name, value)
        self._counts = Counts(**contents.run)

    def __setstate__(self, state: dict[str, Any]) -> None:
        torch.optim.Optimizer.__setstate__(self, state)


def _adapter_record(optimizer: Optimizer) -> dict[str, Any] | None:
    if not isinstance(optimizer, Adapter):
        return None
    return {"counts": vars(optimizer._counts), "noise": optimizer._checkpoints.noises.save()}


def _copied(entries: dict[str, Any]) -> dict[str, Any]:
    """torch's optimizers would share the tensors with the one that saved them."""
    return {name: value.clone() if isinstance(value, Tensor) else value for name, value in entries.items()}
