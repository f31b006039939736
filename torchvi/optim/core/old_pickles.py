"""Reads an optimizer that was pickled whole at d655da1 or before, when its numbers lay in two plain dicts."""

from __future__ import annotations

from typing import Any, get_type_hints

from ...operators._autograd.roles import Role
from .checkpoint import Checkpoints, Contents, Empty, restored
from .parameters import Parameters
from .snapshot import Snapshot

_MULTIPLIER_NAMES = ("inequality_multipliers", "equality_multipliers")  # by which those releases knew a multiplier


class Roster:
    """What those releases pickled in the place of ``Parameters``."""

    modules: list[Any]
    inherited: dict[Any, Any]
    names: dict[Any, str]
    bare: frozenset[Any] = frozenset()


def upgrade(method: type, state: dict[str, Any]) -> Contents | None:
    """Put today's objects into an old ``state``, and return what is left to load. A newer state gives ``None``."""
    if "_run" not in state:
        return None
    contents = Contents(state.pop("_settings"), state.pop("_run"))
    types = get_type_hints(method)
    for name, saved in (("_settings", contents.settings), ("_progress", contents.run)):
        state[name] = Empty() if types[name] is Any else restored(types[name], saved)
    state["_parameters"] = _parameters(state.pop("_roster"))
    state["_snapshot"] = Snapshot()
    state["_checkpoints"] = Checkpoints()
    state["_checkpoints"].noises = state.pop("_noises")

    scratch = state.pop("_scratch")
    moved = {p for group in state.pop("_moved") for p in group.params}
    half = state.pop("_half")
    if half is not None:
        start = [[scratch[p]["start"] if p in moved else None for p in g["params"]] for g in state["param_groups"]]
        buffers = half["buffers"]
        contents.pending = half | {"start": start, "buffers": buffers if isinstance(buffers, list) else buffers.values}
    for name in ("_averaging", "_started", "_completed", "_fingerprints"):
        state.pop(name, None)
    return contents


def _parameters(roster: Roster) -> Parameters:
    parameters = Parameters(None)
    parameters.modules = roster.modules
    for p, block in roster.inherited.items():
        name = roster.names[p]
        parameters.roles[p] = Role(name, block, p in roster.bare, name in _MULTIPLIER_NAMES)
    return parameters
