"""Payoff tables of any number of players: how they are read, and what strategies earn in them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.inputs import as_input, as_tensor
from .reading import aligned, cell_depth, warn_of_cells


def as_tables(payoffs: Any, *, keep_graph: bool = False) -> Tensor:
    """The tables as one tensor of shape ``(players, *batch, *strategies)``."""
    if isinstance(payoffs, Mapping | str) or not isinstance(payoffs, Iterable) or getattr(payoffs, "ndim", 1) == 0:
        raise TypeError(
            f"payoffs is a {type(payoffs).__name__}. Pass a list with one table for each player, such as (A, B), "
            "pygambit's game.to_arrays() or Nashpy's game.payoff_matrices."
        )
    players = cell_depth(payoffs)
    if players and len(list(payoffs)) > players:  # too many to be the players' tables, so they are rows of cells
        return as_tensor("payoffs", payoffs).movedim(-1, 0).contiguous()
    warn_of_cells("payoffs", payoffs, "one table for each player")
    convert = as_input if keep_graph else as_tensor
    tables = [convert(f"payoffs[{i}]", table) for i, table in enumerate(aligned(list(payoffs)))]
    shapes = [tuple(table.shape) for table in tables]
    if not tables or len(set(shapes)) > 1:
        raise ValueError(f"payoffs has tables of shapes {shapes}. Pass one for each player, all of the same shape.")
    if len(shapes[0]) < len(tables):
        raise ValueError(
            f"payoffs has {len(tables)} tables of shape {shapes[0]}, but each needs one axis for each player. Pass one "
            "table a player. For a single zero-sum matrix, use MatrixGame."
        )
    if len(tables) == 1 and len(shapes[0]) > 1:
        raise ValueError(
            f"payoffs has one table of shape {shapes[0]}. Pass one for each player. "
            "For a zero-sum game, use MatrixGame."
        )
    dtype = functools.reduce(torch.promote_types, (table.dtype for table in tables))
    return torch.stack([table.to(tables[0].device, dtype) for table in tables])


def average(table: Tensor, strategy: Tensor, after: int) -> Tensor:
    """Each game's ``table`` averaged by ``strategy``, over the axis whose later axes hold ``after`` entries in all."""
    games, count = strategy.shape
    if after == 1:
        return (strategy[:, None] @ table.reshape(games, -1, count).mT)[:, 0]
    return (table.reshape(games, -1, count, after) * strategy[:, None, :, None]).sum(2).flatten(1)


def rewards(tables: Tensor, strategies: Sequence[Tensor]) -> list[Tensor]:
    """For each player, what each pure strategy earns against the others' ``strategies``."""
    flat = [strategy.reshape(-1, strategy.shape[-1]) for strategy in strategies]
    found = []
    for player, (table, own) in enumerate(zip(tables, strategies)):
        for other in reversed(range(len(flat))):
            if other != player:
                table = average(table, flat[other], 1 if other > player else own.shape[-1])
        found.append(table.reshape(own.shape))
    return found


def regrets(strategies: Sequence[Tensor], earned: Sequence[Tensor]) -> Tensor:
    """The sum over the players of what a best response would gain."""
    return torch.stack([(x * (u.amax(-1, keepdim=True) - u)).sum(-1) for x, u in zip(strategies, earned)]).sum(0)
