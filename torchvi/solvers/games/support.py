"""An exact equilibrium from a point near one, by Newton's method on the equations of its support."""

from __future__ import annotations

import torch
from torch import Tensor

from .agents import Agents

_RIDGE = 1e-10  # ties make the equations singular; this picks a nearby solution among the many
_STRAYED = 2.0  # a step this long has left the simplices for good


def finish(games: Agents, x: Tensor, steps: int) -> Tensor:
    """Each step keeps the strategies whose probability exceeds their loss, and makes them earn the same."""
    agents = torch.nn.functional.one_hot(games.owner).to(x.dtype)
    size = games.size
    width = games.size + games.count
    result = x.clone()
    going = torch.arange(len(x), device=x.device)
    values = None
    for _ in range(steps):
        earned, slope = games.rewards(x)
        values = (x * earned) @ agents if values is None else values
        losses = values @ agents.T - earned
        used = x > losses
        matrix = x.new_zeros((len(x), width, width))
        torch.mul(slope, -used[..., None].to(x.dtype), out=matrix[:, :size, :size])
        matrix[:, :size, size:] = used[..., None] * agents
        matrix[:, size:, :size] = agents.T
        matrix.diagonal(dim1=1, dim2=2)[:, :size] = torch.where(used, _RIDGE, 1.0)
        move = torch.linalg.solve_ex(matrix, torch.cat([torch.where(used, losses, x), x @ agents - 1], 1)).result
        x = torch.where(used, x - move[:, :size], 0)
        values = values - move[:, size:]
        result[going] = x
        length = move.abs().amax(1)
        more = (length > torch.finfo(x.dtype).eps ** 0.75) & (length < _STRAYED)
        if not more.all():
            if not more.any():
                break
            games = games.only(more)
            going = going[more]
            x = x[more]
            values = values[more]
    result = result.nan_to_num(0, 0, 0).relu()
    return result / games.totals(result)
