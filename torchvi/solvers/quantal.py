"""The logit equilibrium of a normal-form game, as a differentiable function."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import ConvergenceWarning
from .._inputs import as_tensor, precise
from ..operators.finite.tables import as_tables, rewards
from .games.normal_form.games import Games, normalised
from .games.normal_form.logit import LogitPath
from .implicit.backward import FixedPoint
from .implicit.forward import name_rows

_PRIORS = (0.0, 0.01, 0.1, 1.0)  # the true path first; a game that loses it goes round by a detour
_MAX_STEPS = 5000
_ACCURACY = 1e-6  # of a probability; a game that misses its equation by more is named in a warning


def quantal_response(payoffs: Any, temperature: Any) -> tuple[Tensor, ...]:
    """The strategies of noisy players: each is the softmax of its payoffs against the others, over ``temperature``.

    If there are several such points, this is the first that is met as the temperature falls from infinity. The result
    is differentiable, once, in ``payoffs`` and ``temperature``, at the cost of one linear solve.

    Args:
        payoffs: as for ``NormalFormGame``: one array a player, with one axis a player after any batch axes.
        temperature: a positive number, or a tensor that broadcasts with the batch. Near 0, play is nearly Nash.

    Returns:
        One tensor for each player, of shape ``(*batch, strategies)``.

    Example:
        >>> dilemma = torch.tensor([[3.0, 0.0], [5.0, 1.0]])
        >>> first, second = vi.quantal_response((dilemma, dilemma.T), temperature=1.0)
        >>> first
        tensor([0.2268, 0.7732])
    """
    tables, heat = as_tables(payoffs, keep_graph=True), as_tensor("temperature", temperature)
    if (heat <= 0).any():
        raise ValueError(f"temperature is {float(heat.min()):g}. Pass a positive one; for 0, solve a NormalFormGame.")
    heat = temperature if isinstance(temperature, Tensor) and temperature.requires_grad else heat
    players, dtype = len(tables), tables.dtype
    counts = list(tables.shape[-players:])
    try:
        batch = np.broadcast_shapes(tables.shape[1:-players], heat.shape)
    except ValueError:
        raise ValueError(
            f"temperature has shape {tuple(heat.shape)}, and the batch of games {tuple(tables.shape[1:-players])}. "
            "Pass a number, or one temperature for each game."
        ) from None
    with torch.autocast(tables.device.type, enabled=False):
        heat = precise(heat.to(tables.device)).view(*heat.shape, *[1] * players)
        cooled = torch.stack([(table / heat).expand(*batch, *counts).reshape(-1, *counts) for table in precise(tables)])
        with torch.no_grad():
            logits = _trace(cooled.transpose(0, 1))
        strategies = _with_gradient(cooled, logits, counts)
    return tuple(x.view(*batch, -1).to(dtype) for x in strategies)


def _trace(tables: Tensor) -> Tensor:
    """The equilibrium's logits at a temperature of 1."""
    scaled, ranges = normalised(tables, per_player=False)
    games, target = Games(scaled), ranges[:, 0]
    logits, missing = tables.new_zeros((len(games), games.size)), target > 0
    for seed, prior in enumerate(_PRIORS):
        if not len(chosen := missing.nonzero()[:, 0]):
            break
        path = LogitPath(games.only(chosen), target[chosen], prior, seed)
        reached, points = chosen[:0], path.point[:0]
        for _ in range(_MAX_STEPS):
            path.step()
            if (ended := path.arrived | path.is_lost()).any():
                reached, points = (
                    torch.cat([reached, chosen[path.arrived]]),
                    torch.cat([points, path.point[path.arrived]]),
                )
                path.keep(~ended)
                if not len(chosen := chosen[~ended]):
                    break
        if len(reached):
            logits[reached] = LogitPath(games.only(reached), target[reached], 0.0, 0).settle(points[:, :-1])
        x = games.softmax(logits)
        miss = (games.softmax(target[:, None] * games.rewards(x)[0]) - x).abs().amax(1)
        missing = ~(miss <= _ACCURACY)
    if missing.any():
        warnings.warn(
            f"quantal_response did not converge in {name_rows(missing)} of the batch. Raise the temperature.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return logits


def _with_gradient(tables: Tensor, logits: Tensor, counts: list[int]) -> list[Tensor]:
    """The strategies, which get their gradient from the fixed point logits = rewards(softmax(logits))."""
    if torch.is_grad_enabled() and tables.requires_grad:
        leaf = logits.clone().requires_grad_()
        image = torch.cat(rewards(tables, [part.softmax(1) for part in leaf.split(counts, 1)]), 1)
        logits = FixedPoint.apply(image, logits, (image, leaf, torch.ones_like(leaf)), "direct", sum(counts), None)
    return [part.softmax(1) for part in logits.split(counts, 1)]
