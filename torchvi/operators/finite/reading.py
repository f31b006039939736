"""Payoffs as people write them, where taking the numbers by position would give another game."""

from __future__ import annotations

import warnings
from typing import Any

_CURE = "Write each player's table on its own, as in NormalFormGame((A, B)), with lists or arrays for its rows."


def cell_depth(value: Any) -> int:
    """n, if ``value`` is n levels of lists around tuples of n numbers, as a textbook prints a game. Otherwise 0."""
    depth = 0
    parent = None
    while isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple):
        parent = value
        value = value[0]
        depth += 1
    has_cells = isinstance(parent, list) and isinstance(value, tuple) and len(value) == depth > 1
    return depth if has_cells else 0


def warn_of_cells(name: str, value: Any, reading: str) -> None:
    if cell_depth(value):
        warnings.warn(
            f"{name} is ambiguous: it looks like a table with a tuple of the players' payoffs in each cell, but is "
            f"read as {reading}. {_CURE}",
            stacklevel=4,
        )


def aligned(tables: list[Any]) -> list[Any]:
    """DataFrames with their rows and columns in the order of the first one's labels."""
    labelled = [table for table in tables if _is_frame(table)]
    if len(labelled) < 2:
        return tables
    first = labelled[0]
    return [_reordered(i, table, first) if _is_frame(table) else table for i, table in enumerate(tables)]


def _is_frame(table: Any) -> bool:
    return hasattr(table, "columns") and hasattr(table, "reindex")


def _reordered(place: int, table: Any, first: Any) -> Any:
    for axis in ("index", "columns"):
        own = getattr(table, axis)
        wanted = getattr(first, axis)
        if own.equals(wanted):
            continue
        if own.is_unique and wanted.is_unique and set(own) == set(wanted):
            table = table.reindex(**{axis: wanted})
        elif not any(list(labels) == list(range(len(labels))) for labels in (own, wanted)):
            warnings.warn(
                f"payoffs[{place}] has other labels in its {axis} than the first table, and is matched by position. "
                "Every table needs the first player's moves as rows: transpose it, rename them, or pass .to_numpy().",
                stacklevel=5,
            )
    return table
