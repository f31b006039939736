"""Follows the logit path towards a Nash equilibrium, and tries to finish from it on the way."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .agents import Agents
from .logit import LogitPath
from .support import finish

PRIORS = (0.05, 0.5, 1.0, 1.0, 2.0, 2.0, 3.0, 3.0)  # a game whose path is lost starts again with the next
FINISH_STEPS = 6  # Newton steps in a try at a finish
_FINISH_EVERY = 4  # steps of the path between tries
_FINISH_SPACING = 8  # a path that has been long gets one more step between tries for each this many so far
# a path that is longer than both allow has probably been lost
_STEPS_A_STRATEGY = 30
_LEAST_STEPS = 1000
_LAST_PRECISION = 1e13  # beyond it, rounding in the rewards decides the probabilities

Offer = Callable[[Tensor, Tensor], Tensor]
"""Takes some games' numbers and strategies for them, and says which of those games are still unsolved."""


def trace(games: Agents, chosen: Tensor, like: Tensor, attempt: int, offer: Offer) -> Iterator[float]:
    """Yield the least precision after each step. ``chosen`` numbers the games, and ``like`` gives dtype and device."""
    path = LogitPath(games, like.new_full((len(games),), math.inf), PRIORS[attempt], attempt)
    due = _FINISH_EVERY
    least = 0.0
    for step in range(1, max(_LEAST_STEPS, _STEPS_A_STRATEGY * games.size)):
        path.step()
        if step == due:
            due += _FINISH_EVERY + step // _FINISH_SPACING
            x = path.strategies()
            precision = path.point[:, -1]
            unsolved = offer(chosen, finish(path.games, x, FINISH_STEPS))
            least = float(precision.min())
            if step >= 8 * _FINISH_EVERY:  # where ties defeat the finish, the path itself gets close enough
                unsolved = offer(chosen, x)
            going = unsolved & ~path.is_lost() & (precision < _LAST_PRECISION)
            if not torch.all(going):
                if not going.any():
                    return
                path.keep(going)
                chosen = chosen[going]
        yield least
